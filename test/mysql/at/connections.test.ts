import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import type { PoolOptions } from 'mysql2/promise';
import { describe, expect, test } from 'vitest';
import { createAtPool } from '../../../src/mysql/index.js';
import { eventually } from '../../support/eventually.js';
import { dump, failsWith, Fixture, undoRecords } from './fixture.js';
import { expectExact } from './oracle.js';

const at = new Fixture();

const T = 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 0), (2, 0);';
const values = async () => (await at.db.rows('SELECT v FROM t ORDER BY id')).flat();

describe('local transactions', () => {
  test('every way to begin, chain and end one works', () =>
    expectExact(at, T, [
      'SET TRANSACTION ISOLATION LEVEL READ COMMITTED',
      'start transaction read write',
      'UPDATE t SET v = 1 WHERE id = 1',
      'COMMIT WORK AND CHAIN',
      'UPDATE t SET v = 2 WHERE id = 2',
      'ROLLBACK AND CHAIN',
      'INSERT INTO t VALUES (3, 3)',
      'BEGIN WORK',
      'DELETE FROM t WHERE id = 2',
      'COMMIT;',
      'SET autocommit = 0',
      'SAVEPOINT early',
      'INSERT INTO t VALUES (1, 1)',
      'INSERT INTO t VALUES (4, 4)',
      'ROLLBACK TO early',
      'INSERT INTO t VALUES (5, 5)',
      'COMMIT',
      'SET autocommit = 1',
      'START TRANSACTION READ ONLY',
      'DELETE FROM t',
      'COMMIT',
    ]));

  test('one goes on after a statement in it fails', () =>
    expectExact(at, T, [
      'BEGIN',
      'INSERT INTO t VALUES (3, 0), (1, 0)',
      'UPDATE t SET v = 1',
      'INSERT INTO t VALUES (4, 0), (1, 0)',
      'UPDATE t SET nope = 1',
      'ROLLBACK TO nope',
      'DELETE FROM t WHERE id = 2',
      'COMMIT',
    ]));

  test('A31: what was rolled back to a savepoint leaves no undo item and no lock', async () => {
    await at.sql(T);
    const connection = await at.connection();
    const tx = await at.hold(async () => {
      await connection.beginTransaction();
      await connection.query('UPDATE t SET v = 1 WHERE id = 1');
      await connection.query('SAVEPOINT `Sé`');
      await connection.query('UPDATE t SET v = 1 WHERE id = 2');
      await connection.query('ROLLBACK TO SAVEPOINT se');
      await connection.query('RELEASE SAVEPOINT se');
      await connection.commit();
    });
    const { undoItems } = JSON.parse(String((await undoRecords(at.db))[0]));
    expect(undoItems).toMatchObject([{ beforeImage: { rows: [{ fields: [{ value: 1 }, {}] }] } }]);
    expect(await at.conflicts('DELETE FROM t WHERE id = 2')).toBe(false);
    await tx.rollback();
    expect(await values()).toEqual([0, 0]);
  });

  test('after a deadlock, what the server rolled back is forgotten', async () => {
    await at.sql(`${T} CREATE TABLE big (id INT PRIMARY KEY)`);
    const connection = await at.connection();
    // The server picks the smaller transaction as its victim.
    await at.sql(
      'BEGIN; INSERT INTO big VALUES (1), (2), (3), (4), (5), (6); UPDATE t SET v = 7 WHERE id = 2',
    );
    await at.rollBack(async () => {
      await connection.beginTransaction();
      await connection.query('UPDATE t SET v = 1 WHERE id = 1');
      const crossing = at.sql('UPDATE t SET v = 7 WHERE id = 1; COMMIT');
      await expect(connection.query('UPDATE t SET v = 1 WHERE id = 2')).rejects.toMatchObject(
        failsWith('ER_LOCK_DEADLOCK'),
      );
      await crossing;
      await connection.query('INSERT INTO t VALUES (3, 3)');
    });
    expect(await values()).toEqual([7, 7]);
  });

  test('one stays in its global transaction wherever its statements are sent from', async () => {
    await at.sql(T);
    const connection = await at.connection();
    await at.undoes(async () => {
      await connection.beginTransaction();
      await at.tc.outside(async () => {
        await connection.query('UPDATE t SET v = 1');
        const intruder = at.tc.transaction(() => connection.query('DELETE FROM t'));
        await expect(intruder).rejects.toMatchObject(failsWith('UNSUPPORTED_SQL'));
        await connection.commit();
      });
      expect(await values()).toEqual([1, 1]);
    });
  });

  test('one that began outside keeps its earlier writes when the global transaction rolls back', async () => {
    await at.sql(T);
    const connection = await at.connection();
    await connection.beginTransaction();
    await connection.query('INSERT INTO t VALUES (3, 3)');
    await at.rollBack(async () => {
      await connection.query('REPLACE INTO t VALUES (1, 9), (3, 3)');
      await connection.commit();
    });
    expect(await values()).toEqual([0, 0, 3]);
  });

  test('a statement that times out is reported while it is still blocked, and changes nothing', async () => {
    await at.sql(`${T} BEGIN; SELECT * FROM t FOR UPDATE`);
    const connection = await at.connection();
    await at.tc.transaction(async () => {
      const update = connection.query({ sql: 'UPDATE t SET v = 1', timeout: 50 });
      await expect(update).rejects.toMatchObject(failsWith('PROTOCOL_SEQUENCE_TIMEOUT'));
      await at.sql('COMMIT');
      await connection.query('UPDATE t SET v = 2 WHERE id = 2');
    });
    expect(await values()).toEqual([0, 2]);
  });

  test('if the answer to a local commit is lost, the global transaction cannot commit', async () => {
    await at.sql(T);
    const { hostname, port } = new URL(at.db.url);
    let armed = true;
    const stream = () => {
      const socket = connectSocket(Number(port || 3306), hostname);
      const write = socket.write.bind(socket);
      socket.write = (bytes: Buffer, done?: never) => {
        if (armed && bytes.includes('COMMIT AND')) {
          armed = false;
          socket.removeAllListeners('data').once('data', () => socket.destroy());
        }
        return write(bytes, done);
      };
      return socket;
    };
    const pool = await at.atPool({ stream });
    const swallowing = at.tc.transaction(async () => {
      await expect(pool.query('UPDATE t SET v = 1')).rejects.toMatchObject({ fatal: true });
    });
    await expect(swallowing).rejects.toMatchObject(failsWith('ROLLED_BACK'));
    await eventually(async () => expect(await values()).toEqual([0, 0]));
  });
});

describe('the edges of a global transaction', () => {
  test('C05: returning with a local transaction open fails before the global one commits', async () => {
    await at.sql(T);
    const connection = await at.connection();
    const leaving = at.tc.transaction(async () => {
      await at.pool.query('UPDATE t SET v = 1 WHERE id = 1');
      await connection.beginTransaction();
      await connection.query('UPDATE t SET v = 1');
    });
    await expect(leaving).rejects.toMatchObject(failsWith('ROLLED_BACK', /still open/));
    await expect(connection.query('DELETE FROM t')).rejects.toMatchObject(failsWith('ROLLED_BACK'));
    await expect(connection.commit()).rejects.toMatchObject(failsWith('ROLLED_BACK'));
    expect(await values()).toEqual([0, 0]);
    await connection.query('UPDATE t SET v = 5');
    expect(await values()).toEqual([5, 5]);
  });

  test('C05: a connection released with a local transaction open takes no XID to its next user', async () => {
    await at.sql(T);
    const pool = await at.atPool({ connectionLimit: 1 });
    const careless = at.tc.transaction(async () => {
      const connection = await pool.getConnection();
      await connection.beginTransaction();
      await connection.query('UPDATE t SET v = 1');
      connection.release();
      await at.tc.outside(() => pool.query('UPDATE t SET v = 5 WHERE id = 2'));
    });
    await expect(careless).rejects.toMatchObject(failsWith('ROLLED_BACK', /released/));
    expect(await values()).toEqual([0, 5]);
    expect(await undoRecords(at.db)).toEqual([]);
  });

  test.each(['release', 'destroy'] as const)(
    'C05: %s() with a local transaction open fails the global one, even as its last act',
    async (letGo) => {
      await at.sql(T);
      const careless = at.tc.transaction(async () => {
        await at.pool.query('UPDATE t SET v = 1 WHERE id = 1');
        const connection = await at.pool.getConnection();
        await connection.beginTransaction();
        await connection.query('UPDATE t SET v = 1 WHERE id = 2');
        connection[letGo]();
      });
      await expect(careless).rejects.toMatchObject(failsWith('ROLLED_BACK', /released/));
      expect(await values()).toEqual([0, 0]);
    },
  );

  test('C05: a write that is not awaited fails its transaction, and a later one is refused', async () => {
    await at.sql(T);
    let forgotten!: Promise<unknown>;
    const hasty = at.tc.transaction(() => {
      forgotten = at.pool.query('UPDATE t SET v = 1').catch(() => at.pool.query('DELETE FROM t'));
      forgotten.catch(() => undefined);
    });
    await expect(hasty).rejects.toMatchObject(failsWith('ROLLED_BACK', /Await/));
    await expect(forgotten).rejects.toMatchObject(failsWith('NOT_ACTIVE'));
    expect(await values()).toEqual([0, 0]);
  });

  test('C05: each callback and event runs with the XID of its own caller', async () => {
    await at.sql(T);
    const { pool } = await at.atPool({ connectionLimit: 1 });
    const seen = (start: (done: () => void) => unknown) =>
      new Promise((resolve) => start(() => resolve(at.tc.xid)));
    const everyWay = () =>
      Promise.all([
        seen((done) => pool.query('SELECT 1', done)),
        seen((done) => pool.execute('UPDATE t SET v = 0 WHERE id = ?', [9], done)),
        seen((done) => pool.query('SELECT nope', done)),
        seen((done) => pool.query('SELECT 1').on('result', done)),
        seen((done) =>
          pool.getConnection((_, connection) =>
            connection.ping(() => connection.commit(() => (connection.release(), done()))),
          ),
        ),
      ]);
    const inside = () =>
      at.tc.transaction(async ({ xid }) => expect(await everyWay()).toEqual(Array(5).fill(xid)));
    await inside();
    const [, outside] = await Promise.all([inside(), everyWay(), inside()]);
    expect(outside).toEqual(Array(5).fill(undefined));
  });

  test('a local transaction cannot be begun on the pool itself', async () => {
    const begin = at.tc.transaction(() => at.pool.query('START TRANSACTION'));
    await expect(begin).rejects.toMatchObject(failsWith('UNSUPPORTED_SQL', /getConnection/));
  });
});

describe("mysql2's interfaces", () => {
  test('every form of placeholder works', async () => {
    await at.sql(T);
    const named = await at.atPool({ namedPlaceholders: true });
    const custom = await at.atPool({ queryFormat: (sql, given) => sql.replaceAll(/1/g, given.id) });
    await at.undoes(async () => {
      await at.pool.query('UPDATE ?? SET ? WHERE ?? IN (?)', ['t', { v: 1 }, 'id', [1, 2]]);
      await at.pool.query('INSERT INTO t (??) VALUES ?', [
        ['id', 'v'],
        [
          [3, 3],
          [4, 4],
        ],
      ]);
      await at.pool.query({ sql: 'INSERT INTO t SET ?', values: { id: 5, v: 5 } });
      await named.query("UPDATE t SET v = :v WHERE id = :id AND ':id' <> ''", { v: 6, id: 1 });
      await named.execute('UPDATE t SET v = :v WHERE id = :id', { id: 2, v: 7 });
      await at.pool.execute(
        { sql: 'DELETE FROM t WHERE id = :id', namedPlaceholders: true },
        { id: 3 },
      );
      await custom.query('UPDATE t SET v = 8 WHERE id = 1', { id: 4 });
      expect(await values()).toEqual([6, 7, 8, 5]);
      await expect(
        at.pool.execute('DELETE FROM t WHERE id = ?', [undefined as never]),
      ).rejects.toThrow(TypeError);
      await expect(at.pool.execute('DELETE FROM t WHERE id = ?')).rejects.toMatchObject(
        failsWith('INVALID_ARGUMENT'),
      );
    });
  });

  test('a query on a connection has the values that it was called with', async () => {
    await at.sql(T);
    const connection = await at.connection();
    await at.undoes(async () => {
      const row = { id: 0, v: 0 };
      const time = new Date(2020, 0, 1);
      const writes = [];
      const reads = [];
      for (const id of [3, 4]) {
        row.id = row.v = id;
        time.setDate(id);
        writes.push(connection.query('INSERT INTO t SET ?', [row]));
        reads.push(connection.query('SELECT DAY(?) AS day', [time]));
      }
      await Promise.all(writes);
      expect((await Promise.all(reads)).flatMap(([rows]) => rows)).toEqual([
        { day: 3 },
        { day: 4 },
      ]);
      expect(await values()).toEqual([0, 0, 3, 4]);
    });
  });

  const optionSets: PoolOptions[] = [
    { rowsAsArray: true, dateStrings: true, decimalNumbers: true, timezone: '-05:00' },
    { nestTables: true, typeCast: () => 'mangled', flags: ['-FOUND_ROWS'] },
    {
      typeCast: false,
      charset: 'latin1',
      disableEval: true,
      supportBigNumbers: true,
      bigNumberStrings: true,
    },
    { multipleStatements: true, compress: true, resetOnRelease: true },
  ];
  test.each(optionSets)(
    'images do not depend on pool options, and results do: %j',
    async (options) => {
      await at.sql(`CREATE TABLE t (id BIGINT AUTO_INCREMENT PRIMARY KEY, d DECIMAL(30, 9), s VARCHAR(9) UNIQUE, w DATETIME(6));
      INSERT INTO t VALUES (9007199254740993, 1.123456789, '😀é', '2024-01-01 00:00:00.123456')`);
      const pool = await at.atPool(options);
      const [plain] = await pool.execute('SELECT * FROM t WHERE d > ? FOR UPDATE', [0]);
      await at.undoes(async () => {
        expect((await pool.execute('SELECT * FROM t WHERE d > ? FOR UPDATE', [0]))[0]).toEqual(
          plain,
        );
        await pool.execute('UPDATE t SET d = ?, w = NOW() WHERE d > ?', [2, 0]);
        await pool.query("INSERT INTO t (s) VALUES ('é'), ('é') ON DUPLICATE KEY UPDATE d = 1");
        await pool.query('DELETE FROM t');
      });
    },
  );

  test('callbacks that are not awaited run in order, and streams and prepared statements work', async () => {
    await at.sql(T);
    const promised = await at.connection();
    const { connection } = promised as unknown as { connection: import('mysql2').Connection };
    const statement = await promised.prepare('UPDATE t SET v = v + ? WHERE id = 2');
    await at.undoes(async () => {
      connection.beginTransaction(() => undefined);
      connection.query('UPDATE t SET v = 1 WHERE id = 1');
      connection.execute('UPDATE t SET v = v * ? WHERE id = 1', [5], () => undefined);
      const rows = connection.query('SELECT v FROM t').stream().toArray();
      const locked = connection.query('SELECT v FROM t FOR UPDATE').stream().toArray();
      const prepared = connection.execute('SELECT v FROM t WHERE id = ?', [1]).stream().toArray();
      await new Promise((resolve) => connection.commit(resolve));
      expect(await Promise.all([rows, locked, prepared])).toEqual([
        [{ v: 5 }, { v: 0 }],
        [{ v: 5 }, { v: 0 }],
        [{ v: 5 }],
      ]);
      await statement.execute([3]);
      const [header] = await once(at.pool.pool.query('INSERT INTO t VALUES (3, 3)'), 'result');
      expect(header.affectedRows).toBe(1);
      expect(await values()).toEqual([5, 3, 3]);
    });
  });

  test('USE and db.table reach other databases', async () => {
    const other = await at.database({ init: false });
    await Promise.all([at.sql(T), other.plain.query(T)]);
    const before = await dump(other);
    const connection = await at.connection();
    await at.undoes(async () => {
      await connection.execute('UPDATE t SET v = ? WHERE id = 1', [1]);
      await connection.query(`UPDATE t JOIN ${other.name}.t USING (id) SET ${other.name}.t.v = 2`);
      await connection.query(`USE ${other.name}`);
      await connection.execute('UPDATE t SET v = ? WHERE id = 1', [3]);
      await connection.changeUser({ database: at.db.name });
      await connection.query('DELETE FROM t WHERE id = 2');
      expect([await values(), await other.rows('SELECT v FROM t')]).toEqual([[1], [[3], [2]]]);
    });
    expect(await dump(other)).toEqual(before);
  });

  test('outside a global transaction, anything goes and nothing is recorded', async () => {
    const pool = await at.atPool({ multipleStatements: true });
    await pool.query('CREATE TABLE loose (v INT); /*!50000 INSERT INTO loose VALUES (1) */');
    expect((await pool.execute('SELECT v FROM loose WHERE v = ? FOR UPDATE', [1]))[0]).toEqual([
      { v: 1 },
    ]);
    expect(await undoRecords(at.db)).toEqual([]);
  });

  test('ending the pool lets a running statement finish', async () => {
    await at.sql(T);
    const connection = await at.pool.getConnection();
    await at.tc.transaction(() =>
      Promise.all([connection.query('UPDATE t SET v = 1'), at.pool.end()]),
    );
    expect(await values()).toEqual([1, 1]);
    await expect(at.pool.query('SELECT 1')).rejects.toThrow('Pool is closed');
  });

  test('bad options are named', async () => {
    const create = (options: object, uri = at.db.url) => createAtPool(at.tc, uri, options);
    await expect(create({ lockWait: 5 })).rejects.toMatchObject(
      failsWith('INVALID_ARGUMENT', /lockWait'/),
    );
    await expect(create({ maxRows: -1 })).rejects.toMatchObject(
      failsWith('INVALID_ARGUMENT', /maxRows/),
    );
    const noDatabase = at.db.url.replace(at.db.name, '');
    await expect(create({}, noDatabase)).rejects.toMatchObject(
      failsWith('INVALID_ARGUMENT', /needs a database/),
    );
  });
});
