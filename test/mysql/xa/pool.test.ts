import { describe, expect, onTestFinished, test } from 'vitest';
import { createXaPool } from '../../../src/mysql/index.js';
import { barrier, failure, gate } from '../../client/support.js';
import { createScratchDatabase } from '../../support/database/scratch.js';
import { sharedBank } from '../mixed/setting.js';
import { take, valueOf, xaPoolOf } from './support.js';

const bank = sharedBank();
const BALANCE = 'SELECT balance FROM account WHERE id = 1';

/** Commits `work`, waits for phase two, and gives the balance of account 1. */
async function balanceAfter(work: () => unknown) {
  await (await bank.within(work)).commit({ waitMs: 30_000 });
  return (await bank.account())![0];
}

test.for([
  ['commit', 70],
  ['rollback', 100],
] as const)(
  "a scope's writes are one branch, seen only by itself until %s",
  async ([end, left]) => {
    const pool = await xaPoolOf(bank, { connectionLimit: 1 });
    const early = await pool.getConnection();
    const tx = await bank.within(async () => {
      const [first, second] = [await pool.getConnection(), await pool.getConnection()];
      await Promise.all([pool.query(take(10)), early.query(take(5)), first.execute(take(5))]);
      await (
        await second.prepare('UPDATE account SET balance = balance - ? WHERE id = 1')
      ).execute([10]);
      first.release();
      for (const db of [pool, early, second]) expect(await valueOf(db, BALANCE)).toBe(70);
      expect(await bank.tc.outside(() => valueOf(early, BALANCE))).toBe(100);
    });
    early.release();
    expect([await bank.prepared(), await bank.account()]).toEqual([[tx.xid], [100, 0]]);

    await tx[end]({ waitMs: 30_000 });
    expect([await bank.prepared(), await bank.account()]).toEqual([[], [left, 0]]);
  },
);

test('outside a transaction it is a plain pool', async () => {
  const pool = await xaPoolOf(bank);
  await pool.query(take(1));
  const connection = await pool.getConnection();
  await connection.beginTransaction();
  await connection.query(take(10));
  await connection.rollback();
  connection.release();
  expect(await bank.account()).toEqual([99, 0]);
});

test('the code after a transaction reads what it committed', async () => {
  const pool = await xaPoolOf(bank);
  const commit = bank.gate.hold('before', /XA COMMIT/);
  const reading = bank.tc.transaction(() => pool.query(take(10))).then(() => bank.account());
  await commit.reached;
  await barrier(bank.tc);
  commit.release();
  expect(await reading).toEqual([90, 0]);
});

test.for(['ON', 'OFF'])(
  'a prepared branch holds no connection, with detaching %s',
  async (detach) => {
    const pool = await xaPoolOf(bank, { connectionLimit: 1 });
    // Only MySQL 8.0.29 and later have the setting, and only they run the comment.
    const setUp = `SET @unused = 0 /*!80029 , xa_detach_on_prepare = ${detach} */`;
    pool.pool.on('connection', (connection) => connection.query(setUp));
    const tx = await bank.within(() => pool.query(take(10)));
    await bank.tc.join(tx.xid, () => pool.query(take(10, 2)));
    expect(await bank.prepared()).toEqual([tx.xid, tx.xid]);
    await tx.commit({ waitMs: 30_000 });
    expect([await bank.account(1), await bank.account(2)].flat()).toEqual([90, 0, 90, 0]);
  },
);

test('many transactions on one row and a small pool all take effect once', async () => {
  const pool = await xaPoolOf(bank, { connectionLimit: 3 });
  const attempts = Array.from({ length: 40 }, (_, index) =>
    bank.tc.transaction(async ({ xid }) => {
      await pool.query(take(1));
      if (index % 4 === 0) throw new Error('changed my mind');
      return xid;
    }),
  );
  const xids = await Promise.all(attempts.map((attempt) => attempt.catch(() => [])));
  await Promise.all(xids.flat().map((xid) => bank.tc.waitFor(xid)));
  expect(await bank.account()).toEqual([70, 0]);
});

test.for(['commit', 'rollback'] as const)('a branch that only reads can %s', async (end) => {
  const pool = await xaPoolOf(bank);
  const tx = await bank.within(() => pool.query(`${BALANCE} FOR UPDATE`));
  await tx[end]({ waitMs: 30_000 });
  expect(await bank.tc.status(tx.xid)).toBe(end === 'commit' ? 'committed' : 'rolled-back');
  await bank.db.rows(`${BALANCE} FOR UPDATE NOWAIT`);
  expect(await bank.prepared()).toEqual([]);
});

test('procedures, several statements in one text and the options of the pool work', async () => {
  await bank.db.plain.query(`CREATE PROCEDURE pay() ${take(10)}`);
  const pool = await xaPoolOf(bank, { multipleStatements: true, namedPlaceholders: true });
  pool.pool.on('connection', (connection) => connection.query('SET @fee = 3'));
  const balance = await balanceAfter(async () => {
    await pool.query('CALL pay(); CALL pay()');
    await pool.execute('UPDATE account SET balance = balance - @fee WHERE id = :id', { id: 1 });
  });
  expect(balance).toBe(77);
});

test('callbacks stay in their transaction, and rows can be streamed', async () => {
  const { pool } = await xaPoolOf(bank);
  const tx = await bank.within(async () => {
    await new Promise((resolve) => {
      pool.getConnection((_, connection) => {
        connection.query(take(10), () => pool.query(take(10), resolve));
      });
    });
    expect(await pool.query(BALANCE).stream().toArray()).toEqual([{ balance: 80 }]);
  });
  await tx.rollback();
  expect(await bank.account()).toEqual([100, 0]);
});

test('a statement that fails leaves the branch as it was', async () => {
  const pool = await xaPoolOf(bank);
  const balance = await balanceAfter(async () => {
    await pool.query(take(10));
    const duplicate = pool.query('INSERT INTO account VALUES (1, 0, 0)');
    await expect(duplicate).rejects.toMatchObject({ code: 'ER_DUP_ENTRY' });
    for (const sql of ['CREATE TABLE u (id INT)', 'LOCK TABLES account WRITE']) {
      await expect(pool.query(sql)).rejects.toMatchObject({ code: 'ER_XAER_RMFAIL' });
    }
    for (const sql of ["XA END 'x'", 'SET autocommit = 0', 'COMMIT AND CHAIN']) {
      await failure(pool.query(sql), 'UNSUPPORTED_SQL');
    }
    await failure((await pool.getConnection()).changeUser({}), 'UNSUPPORTED_SQL');
  });
  expect(balance).toBe(90);
});

test('a join that throws is rolled back, and its caller cannot commit', async () => {
  const pool = await xaPoolOf(bank);
  const tx = await bank.tc.begin();
  const failing = bank.tc.join(tx.xid, () => pool.query(take(10)).then(() => pool.query('oops')));
  await expect(failing).rejects.toMatchObject({ code: 'ER_PARSE_ERROR' });
  await bank.db.rows(`${BALANCE} FOR UPDATE NOWAIT`);
  await failure(tx.commit(), 'ROLLED_BACK');
});

test('a transaction cannot commit while one of its branches is unprepared', async () => {
  const pool = await xaPoolOf(bank);
  const [written, finished] = [gate(), gate()];
  const tx = await bank.tc.begin();
  const slow = bank.tc.join(tx.xid, () =>
    pool.query(take(10)).then(() => (written.open(), finished.opened)),
  );
  await written.opened;
  await failure(tx.commit(), 'ROLLED_BACK');
  finished.open();
  await failure(slow, 'ROLLED_BACK');
  expect(await bank.account()).toEqual([100, 0]);
});

test('a deadlock fails the whole branch, even if it is swallowed', async () => {
  const pool = await xaPoolOf(bank);
  // InnoDB picks the transaction that has written less as its victim.
  const ballast = Array.from({ length: 20 }, (_, index) => `(${index + 3}, 0, 0)`);
  await bank.db.rows(`BEGIN; INSERT INTO account VALUES ${ballast.join()}; ${take(1, 2)}`);
  const swallowing = bank.tc.transaction(async () => {
    await pool.query(take(10));
    const rival = bank.db.rows(`${take(1)}; ROLLBACK`);
    await pool.query(take(10, 2)).catch(() => rival);
    await pool.query(take(10)).catch(() => undefined);
  });
  await expect(swallowing).rejects.toMatchObject({ code: 'ER_LOCK_DEADLOCK' });
  expect(await balanceAfter(() => pool.query(take(1)))).toBe(99);
});

test('a statement that the caller gave up on is stopped, and cannot commit', async () => {
  const pool = await xaPoolOf(bank);
  await bank.db.rows(`BEGIN; ${take(1)}`);
  const swallowing = bank.tc.transaction(() =>
    pool.query({ sql: take(10), timeout: 200 }).catch(() => undefined),
  );
  await expect(swallowing).rejects.toMatchObject({ code: 'PROTOCOL_SEQUENCE_TIMEOUT' });
  await bank.db.rows('ROLLBACK');
  expect(await balanceAfter(() => pool.query(take(1)))).toBe(99);
});

test.for(['XA START', 'UPDATE account', 'XA END', 'XA PREPARE'])(
  'a connection that is lost at %s leaves nothing behind',
  async (statement) => {
    const pool = await xaPoolOf(bank, { connectionLimit: 1 });
    const reply = bank.gate.hold('after', new RegExp(statement));
    void reply.reached.then(reply.cut);
    const swallowing = bank.tc.transaction(() => pool.query(take(10)).catch(() => undefined));
    await expect(swallowing).rejects.toThrow();
    expect(await balanceAfter(() => pool.query(take(1)))).toBe(99);
    expect(await bank.prepared()).toEqual([]);
  },
);

test('work that outlives its scope is refused, and cannot disturb the next one', async () => {
  const pool = await xaPoolOf(bank, { connectionLimit: 1 });
  const { open, opened } = gate();
  const { kept, straggler } = await bank.tc.transaction(async () => ({
    kept: await pool.getConnection(),
    straggler: opened.then(() => pool.query(take(10))),
  }));
  const balance = await balanceAfter(async () => {
    await pool.query(take(1));
    open();
    await failure(straggler, 'NOT_ACTIVE');
    await failure(kept.query(take(10)), 'UNSUPPORTED_SQL');
    await failure(
      bank.tc.outside(() => kept.query(take(10))),
      'NOT_ACTIVE',
    );
    kept.destroy();
  });
  expect(balance).toBe(99);
});

describe.for(['inside', 'before'])('on a connection taken %s the scope', (when) => {
  async function twoConnections() {
    const pool = await xaPoolOf(bank);
    const both = async () => [await pool.getConnection(), await pool.getConnection()] as const;
    const early = when === 'before' ? await both() : undefined;
    return { pool, connections: async () => early ?? (await both()) };
  }

  test('local transactions become savepoints', async () => {
    const { connections } = await twoConnections();
    const balance = await balanceAfter(async () => {
      const [connection] = await connections();
      await connection.beginTransaction();
      await connection.query(take(1));
      await connection.commit();
      for (const sql of ['begin;', take(50), '/* no */ ROLLBACK WORK']) await connection.query(sql);
      const nested = [
        'START TRANSACTION',
        take(2),
        'SAVEPOINT s',
        take(50),
        'ROLLBACK TO s',
        'COMMIT',
      ];
      await Promise.all(nested.map((sql) => connection.query(sql)));
      expect(await bank.account()).toEqual([100, 0]);
    });
    expect(balance).toBe(97);
  });

  test('local transactions may overlap, and one may roll back beside readers', async () => {
    const { pool, connections } = await twoConnections();
    const balance = await balanceAfter(async () => {
      const [a, b] = await connections();
      const steps = [
        ...[[a, 'BEGIN'], [b, 'BEGIN'], [a, take(1)], [b, take(2)], [a, 'COMMIT'], [b, 'COMMIT']],
        ...[[a, 'BEGIN'], [a, take(50)], [b, 'BEGIN'], [b, BALANCE], [pool, BALANCE]],
        ...[[a, 'ROLLBACK'], [b, take(50)], [b, 'ROLLBACK']],
      ] as [typeof a, string][]; // prettier-ignore
      for (const [db, sql] of steps) await db.query(sql);
    });
    expect(balance).toBe(97);
  });

  test("a local rollback that would undo another's write fails the branch", async () => {
    const { connections } = await twoConnections();
    const swallowing = bank.tc.transaction(async () => {
      const [a, b] = await connections();
      await a.beginTransaction();
      await a.query(take(1));
      await b.query(take(2, 2));
      await failure(a.rollback(), 'ROLLED_BACK');
    });
    expect((await failure(swallowing, 'ROLLED_BACK')).message).toContain('one after another');
    expect([await bank.account(1), await bank.account(2)].flat()).toEqual([100, 0, 100, 0]);
  });

  test('C05: a local transaction that is left open stops the commit', async () => {
    const { connections } = await twoConnections();
    let connection!: Awaited<ReturnType<typeof connections>>[0];
    const careless = bank.tc.transaction(async () => {
      [connection] = await connections();
      await connection.beginTransaction();
      await connection.query(take(1));
    });
    expect((await failure(careless, 'ROLLED_BACK')).message).toContain('left open');
    await failure(connection.commit(), 'NOT_ACTIVE');
    await connection.rollback();
    expect(await bank.account()).toEqual([100, 0]);
  });
});

test('a local transaction that began outside cannot go on inside', async () => {
  const connection = await (await xaPoolOf(bank)).getConnection();
  await connection.beginTransaction();
  await connection.query(take(1, 2));
  const joining = bank.tc.transaction(() =>
    connection.query(take(1)).finally(() => connection.rollback()),
  );
  await failure(joining, 'UNSUPPORTED_SQL');
  await bank.db.rows('SELECT * FROM account FOR UPDATE NOWAIT');
});

test('an isolation level that is set first applies to the branch, and to no later one', async () => {
  const pool = await xaPoolOf(bank, { connectionLimit: 1 });
  const seesCommits = async () => {
    const before = await valueOf(pool, BALANCE);
    await bank.db.rows(take(1));
    return (await valueOf(pool, BALANCE)) !== before;
  };
  await bank.tc.transaction(async () => {
    await pool.query('SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
    expect(await seesCommits()).toBe(true);
    await pool.query('set transaction isolation level read committed;');
    const other = pool.query('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
    await expect(other).rejects.toMatchObject({ errno: 1568 });
  });
  expect(await bank.tc.transaction(seesCommits)).toBe(false);
});

test('an XID from a header stays text, and an unknown one writes nothing', async () => {
  const pool = await xaPoolOf(bank);
  for (const xid of ["x';COMMIT;--", 'x'.repeat(65)]) {
    await failure(
      bank.tc.join(xid, () => pool.query(take(10))),
      'NOT_ACTIVE',
    );
  }
  expect(await balanceAfter(() => pool.query(take(1)))).toBe(99);
});

test('a pool that could not keep its promises is refused with the cure', async () => {
  const bare = await createScratchDatabase({ init: false });
  onTestFinished(() => bare.drop());
  await expect(createXaPool(bank.tc, bare.url)).rejects.toThrow('quorate db init');
  await failure(createXaPool({} as never, bank.db.url), 'INVALID_ARGUMENT');
  await failure(createXaPool(bank.tc, bank.db.url, { recoveryIntervalMs: -1 }), 'INVALID_ARGUMENT');

  const pool = await xaPoolOf(bank);
  pool.pool.on('connection', (connection) => connection.query('SET autocommit = 0'));
  await failure(
    bank.tc.transaction(() => pool.query(take(1))),
    'UNSUPPORTED_SQL',
  );
});

test('a user with rights on the rows, and on MySQL the right to recover, is enough', async () => {
  const url = Object.assign(new URL(bank.db.url), { username: bank.db.name, password: '' });
  const users = `${url.username}@'%', ${url.username}@localhost`;
  await bank.db.rows(`CREATE USER ${users};
    GRANT SELECT, INSERT, UPDATE, DELETE ON ${bank.db.name}.* TO ${users}`);
  onTestFinished(async () => void (await bank.db.rows(`DROP USER ${users}`)));
  if (!/mariadb/i.test(String(await valueOf(bank.db.plain, 'SELECT VERSION()')))) {
    await expect(createXaPool(bank.tc, url.href)).rejects.toThrow('GRANT XA_RECOVER_ADMIN');
    await bank.db.rows(`GRANT XA_RECOVER_ADMIN ON *.* TO ${users}`);
  }
  const pool = await xaPoolOf(bank, { uri: url.href });
  expect(await balanceAfter(() => pool.query(take(1)))).toBe(99);
});
