import { createPool, type Pool, type PoolConnection, type PoolOptions } from 'mysql2/promise';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { TccHandlers } from '../../../src/client/index.js';
import { Fence } from '../../../src/client/tcc/fence.js';
import { clientOf, failure, gate, uniqueName } from '../../client/support.js';
import { createScratchDatabase } from '../../support/database/scratch.js';
import { eventually } from '../../support/eventually.js';
import { sharedBank } from '../mixed/setting.js';
import { FENCE_COMMIT } from '../mixed/sql-gate.js';

const bank = sharedBank();
const [TRIED, CONFIRMED, CANCELLED, SUSPENDED] = [1, 2, 3, 4];
const FREEZE = 'UPDATE account SET balance = balance - 10, frozen = frozen + 10 WHERE id = 1';
const SPEND = 'UPDATE account SET frozen = frozen - 10 WHERE id = 1';
const THAW = 'UPDATE account SET balance = balance + 10, frozen = frozen - 10 WHERE id = 1';

type Handlers = TccHandlers<unknown, unknown, PoolConnection>;

function poolOf(options: PoolOptions = {}) {
  const pool = createPool({ uri: bank.gate.url, ...options });
  onTestFinished(() => pool.end());
  return pool;
}

/** An action that takes 10 from account 1, with spies for handlers. */
async function debit(given: Partial<Handlers> & { pool?: Pool; name?: string } = {}, tc = bank.tc) {
  const { pool = poolOf(), name = uniqueName() } = given;
  const handlers = {
    try: vi.fn<Handlers['try']>(given.try ?? ((ctx) => ctx.connection.query(FREEZE))),
    confirm: vi.fn<Handlers['confirm']>(given.confirm ?? ((ctx) => ctx.connection.query(SPEND))),
    cancel: vi.fn<Handlers['cancel']>(given.cancel ?? ((ctx) => ctx.connection.query(THAW))),
  };
  const call = await tc.tcc(name, handlers, { fence: pool });
  onTestFinished(() => call.close());
  return { ...handlers, call, name, pool };
}

async function bareFence() {
  const fence = await Fence.open(poolOf(), (xid) => bank.tc.status(xid));
  onTestFinished(() => fence.close());
  return { fence, branch: { xid: uniqueName(), branchId: 1, data: undefined }, run: vi.fn() };
}

async function fenceRows(xid: string) {
  return (await bank.db.rows('SELECT status FROM tcc_fence_log WHERE xid = ?', [xid])).flat();
}

test.for([
  ['commit', [90, 0], CONFIRMED],
  ['rollback', [100, 0], CANCELLED],
] as const)(
  'try commits with its fence row, and %s finishes it',
  async ([end, account, status]) => {
    const action = await debit();
    const tx = await bank.within(action.call);
    expect([await bank.account(), await fenceRows(tx.xid)]).toEqual([[90, 10], [TRIED]]);
    await tx[end]({ waitMs: 30_000 });
    expect([await bank.account(), await fenceRows(tx.xid)]).toEqual([account, [status]]);
    const [ctx] = [...action.confirm.mock.calls, ...action.cancel.mock.calls][0]!;
    expect(ctx.result).toMatchObject([{ affectedRows: 1 }, undefined]);
  },
);

test.for([
  ['commit', 'confirm', [90, 0]],
  ['rollback', 'cancel', [100, 0]],
] as const)('a %s that is delivered again has no second effect', async ([end, stage, account]) => {
  const action = await debit();
  const tx = await bank.within(action.call);
  const reply = bank.gate.hold('after', FENCE_COMMIT);
  await tx[end]({ waitMs: 0 });
  await reply.reached;
  reply.cut();
  await bank.tc.waitFor(tx.xid);
  expect(action[stage]).toHaveBeenCalledOnce();
  expect(await bank.account()).toEqual(account);
});

test('a confirm that throws is rolled back, and runs again', async () => {
  const action = await debit();
  action.confirm.mockImplementationOnce(async ({ connection }) => {
    await connection.query(SPEND);
    throw new Error('not now');
  });
  await (await bank.within(action.call)).commit({ waitMs: 30_000 });
  expect(action.confirm).toHaveBeenCalledTimes(2);
  expect(await bank.account()).toEqual([90, 0]);
});

test.for([
  ['throws', () => Promise.reject(new Error('sold out'))],
  ['returns what cannot be stored', () => () => {}],
] as const)('a try that %s leaves nothing, and stops the commit', async ([, last]) => {
  const action = await debit({ try: (ctx) => ctx.connection.query(FREEZE).then(last as never) });
  const swallowing = bank.tc.transaction(() => expect(action.call()).rejects.toThrow());
  await failure(swallowing, 'ROLLED_BACK');
  expect(action.cancel).not.toHaveBeenCalled();
  expect(await bank.account()).toEqual([100, 0]);
});

test('a try whose local commit is not answered fails, and is cancelled with its result', async () => {
  const action = await debit({ try: (ctx) => ctx.connection.query(FREEZE).then(() => 'order-7') });
  const reply = bank.gate.hold('after', FENCE_COMMIT);
  void reply.reached.then(reply.cut);
  await expect(bank.tc.transaction(() => action.call())).rejects.toThrow('Connection lost');
  expect(action.cancel.mock.calls).toMatchObject([[{ result: 'order-7' }, undefined]]);
  expect(await bank.account()).toEqual([100, 0]);
});

test('T01: cancels that arrive together before their try all succeed, and the try is refused', async () => {
  const { fence, branch, run } = await bareFence();
  for (let branchId = 1; branchId <= 20; branchId++) {
    const next = { ...branch, branchId };
    await Promise.all([1, 2, 3].map(() => fence.cancel('debit', next, run)));
    await failure(
      fence.try('debit', next, () => 0, run),
      'ROLLED_BACK',
    );
  }
  expect(run).not.toHaveBeenCalled();
});

test('T02: a cancel without a try succeeds, runs nothing, and leaves a mark that stops the try', async () => {
  const action = await debit();
  const tx = await bank.tc.begin();
  const start = bank.gate.hold('before', /INSERT INTO tcc_fence_log/);
  const late = bank.tc.join(tx.xid, action.call);
  await start.reached;
  await tx.rollback();
  expect([await bank.tc.status(tx.xid), await fenceRows(tx.xid)]).toEqual([
    'rolled-back',
    [SUSPENDED],
  ]);

  start.release();
  await failure(late, 'ROLLED_BACK');
  expect(action.try).not.toHaveBeenCalled();
  expect(action.cancel).not.toHaveBeenCalled();
});

test('T04: a try that is replayed after its cancel fails, and is never confirmed', async () => {
  const { fence, branch, run } = await bareFence();
  await fence.try('debit', branch, () => 0, run);
  await fence.cancel('debit', branch, run);
  run.mockClear();
  await failure(
    fence.try('debit', branch, () => 0, run),
    'ROLLED_BACK',
  );
  await failure(fence.confirm('debit', branch, run), 'NEEDS_ATTENTION');
  expect(run).not.toHaveBeenCalled();

  const action = await debit();
  const tx = await bank.within(action.call);
  await tx.rollback();
  await failure(bank.tc.join(tx.xid, action.call), 'ROLLED_BACK');
  await failure(tx.commit(), 'ROLLED_BACK');
  expect(action.try).toHaveBeenCalledOnce();
  expect(action.confirm).not.toHaveBeenCalled();
});

test.for([undefined, 'order-7'])(
  'a rollback during a try that returns %s leaves nothing behind',
  async (result) => {
    const { open, opened } = gate();
    const action = await debit({
      try: (ctx) => ctx.connection.query(FREEZE).then(() => opened.then(() => result)),
    });
    const tx = await bank.tc.begin();
    const running = bank.tc.join(tx.xid, action.call);
    await eventually(() => action.try.mock.calls.length === 1);
    await tx.rollback({ waitMs: 0 });
    open();
    await failure(running, 'ROLLED_BACK');
    expect(await bank.tc.waitFor(tx.xid)).toBe('rolled-back');
    expect(await bank.account()).toEqual([100, 0]);
  },
);

test('a try is refused long before the mark of its cancel could have been cleaned', async () => {
  const { fence, branch, run } = await bareFence();
  await failure(
    fence.try('debit', branch, () => 11 * 60_000, run),
    'TIMEOUT',
  );
  expect(run).not.toHaveBeenCalled();
  expect(await fenceRows(branch.xid)).toEqual([]);
});

test('rows are cleaned a day after phase two, unless a try or a repeated confirm needs them', async () => {
  const stuck = await debit({ confirm: () => Promise.reject(new Error('not now')) });
  const committing = await bank.within(stuck.call);
  await stuck.call.close();
  await committing.commit();

  const row = (xid: string, id: unknown, status: number, hours: number) =>
    `('${xid}', ${id}, 'a', ${status}, NOW(), UTC_TIMESTAMP() - INTERVAL ${hours} HOUR)`;
  const rows = [
    row(committing.xid, 1, CONFIRMED, 99),
    row('tried', 2n ** 62n, TRIED, 99),
    row('tried', 2n ** 62n + 1n, CANCELLED, 99),
    row('young', 1, SUSPENDED, 23),
    ...Array.from({ length: 1200 }, (_, id) => row('old', id, CONFIRMED + (id % 3), 25)),
  ];
  await bank.db.rows(`INSERT INTO tcc_fence_log VALUES ${rows.join()}`);
  await debit();
  await eventually(async () => expect(await fenceRows('old')).toEqual([]));
  expect(await fenceRows(committing.xid)).toEqual([CONFIRMED, TRIED]);
  expect(await fenceRows('tried')).toEqual([TRIED]);
  expect(await fenceRows('young')).toEqual([SUSPENDED]);
});

test.for([
  ['force', [90, 0]],
  ['keep', [90, 10]],
] as const)(
  'a confirm whose row is missing waits for an operator to %s',
  async ([how, account]) => {
    const action = await debit();
    const tx = await bank.within(action.call);
    await bank.db.rows('DELETE FROM tcc_fence_log WHERE xid = ?', [tx.xid]);
    await tx.commit();
    expect(await bank.tc.waitFor(tx.xid)).toBe('needs-attention');
    expect(action.confirm).not.toHaveBeenCalled();

    await bank.command('tx', 'resolve', tx.xid, `--${how}`, '--reason', 'checked', '--yes');
    expect(await bank.tc.waitFor(tx.xid)).toBe('committed');
    expect([await bank.account(), await fenceRows(tx.xid)]).toEqual([account, [CONFIRMED]]);
  },
);

test('phase two never goes to an action of the same name on another database', async () => {
  const elsewhere = await createScratchDatabase();
  onTestFinished(() => elsewhere.drop());
  const twin = await debit({ pool: poolOf({ uri: elsewhere.url }) });
  const action = await debit({ name: twin.name }, await clientOf(bank.cluster.endpoints));
  const owner = await debit({ name: twin.name });
  const tx = await bank.within(owner.call);
  await owner.call.close();
  await tx.rollback();
  expect(action.cancel).toHaveBeenCalledOnce();
  expect(await bank.account()).toEqual([100, 0]);
});

test('phase two has connections of its own, set up like those of the pool', async () => {
  const pool = poolOf({ connectionLimit: 1 });
  pool.pool.on('connection', (connection) => connection.query("SET @tenant = 'acme'"));
  const action = await debit({ pool, confirm: (ctx) => ctx.connection.query('SELECT @tenant t') });
  const tx = await bank.within(action.call);
  const onlyConnection = await pool.getConnection();
  await tx.commit({ waitMs: 30_000 });
  onlyConnection.release();
  expect(action.confirm.mock.settledResults[0]?.value[0]).toEqual([{ t: 'acme' }]);
});

test("the fence works whatever the pool's options, and keeps an action's name as text", async () => {
  const pool = poolOf({ nestTables: true, namedPlaceholders: true, typeCast: () => 'garbled' });
  const action = await debit({ pool, name: "o'b\\?:x é" });
  const tx = await bank.within(action.call);
  await tx.rollback();
  expect(await bank.account()).toEqual([100, 0]);
  const names = await bank.db.rows('SELECT action_name FROM tcc_fence_log WHERE xid = ?', [tx.xid]);
  expect(names).toEqual([[action.name]]);
});

test.for([
  ['commit()', (connection: PoolConnection) => connection.commit()],
  ['release()', (connection: PoolConnection) => connection.release()],
  ['COMMIT', (connection: PoolConnection) => connection.query('COMMIT')],
  ['ROLLBACK', (connection: PoolConnection) => connection.query('ROLLBACK')],
  ['a hidden COMMIT', (connection: PoolConnection) => connection.query('/* hidden */ COMMIT')],
] as const)('a try that ends its local transaction with %s fails', async ([, end]) => {
  const action = await debit({
    async try({ connection }) {
      await connection.query(FREEZE);
      await end(connection);
    },
  });
  await failure(
    bank.tc.transaction(() => action.call()),
    'UNSUPPORTED_SQL',
  );
  expect(await bank.account()).toEqual([100, 0]);
});

test.for(['CREATE TABLE IF NOT EXISTS account (id INT)', ' commit', 'START TRANSACTION', 'BEGIN'])(
  '%s is not sent, so a try that then fails is not cancelled as if it had reserved',
  async (sql) => {
    const action = await debit({
      async try({ connection }) {
        await connection.query({ sql }).catch(() => undefined);
        throw new Error('no funds');
      },
    });
    await expect(bank.tc.transaction(() => action.call())).rejects.toThrow('no funds');
    expect(action.cancel).not.toHaveBeenCalled();
    expect(await bank.account()).toEqual([100, 0]);
  },
);

test('a step may use savepoints and temporary tables', async () => {
  const action = await debit({
    async try({ connection }) {
      const temporary = ['CREATE TEMPORARY TABLE t (id INT)', 'DROP TEMPORARY TABLE t'];
      for (const sql of [FREEZE, 'SAVEPOINT a', FREEZE, 'ROLLBACK TO a', ...temporary]) {
        await connection.query(sql);
      }
    },
  });
  await (await bank.within(action.call)).commit({ waitMs: 30_000 });
  expect(await bank.account()).toEqual([90, 0]);
});

test.for([
  ['commit', 'confirm', ['/* hidden */ ROLLBACK', SPEND], [90, 0]],
  ['commit', 'confirm', ['/* hidden */ COMMIT', 'SELECT no_such_column', SPEND], [90, 10]],
  ['rollback', 'cancel', ['/* hidden */ ROLLBACK', THAW], [100, 0]],
] as const)(
  'on %s, a %s that got round the fence with %j is neither repeated nor taken as done',
  async ([end, stage, statements, account]) => {
    const action = await debit({
      async [stage]({ connection }: { connection: PoolConnection }) {
        for (const sql of statements) await connection.query(sql);
      },
    });
    const tx = await bank.within(action.call);
    await tx[end]({ waitMs: 0 });
    expect(await bank.tc.waitFor(tx.xid)).toBe('needs-attention');
    expect(action[stage]).toHaveBeenCalledOnce();
    expect(await bank.account()).toEqual(account);
  },
);

test('a try that swallows a deadlock writes nothing more', async () => {
  const action = await debit({
    async try({ connection }) {
      await connection.query(FREEZE);
      const rival = bank.db.rows('UPDATE account SET frozen = 5 WHERE id = 1; ROLLBACK');
      await connection.query('UPDATE account SET frozen = 5 WHERE id = 2').catch(() => rival);
      await connection.query(FREEZE).catch(() => undefined);
    },
  });
  // InnoDB picks the transaction that has written less as its victim.
  const ballast = Array.from({ length: 20 }, (_, index) => `(${index + 3}, 0, 0)`);
  await bank.db.rows(`BEGIN; INSERT INTO account VALUES ${ballast.join()};
    UPDATE account SET frozen = 5 WHERE id = 2`);
  await expect(bank.tc.transaction(() => action.call())).rejects.toMatchObject({ errno: 1213 });
  expect(await bank.account()).toEqual([100, 0]);
});

test('a connection that is kept past its handler takes no more statements', async () => {
  const action = await debit();
  await (await bank.within(action.call)).rollback();
  await failure(action.try.mock.calls[0]![0].connection.query(FREEZE), 'NOT_ACTIVE');
});

test('a database without the table, and a callback pool, are refused with the cure', async () => {
  const bare = await createScratchDatabase({ init: false });
  onTestFinished(() => bare.drop());
  const noTable = await failure(debit({ pool: poolOf({ uri: bare.url }) }), 'INVALID_ARGUMENT');
  expect(noTable.message).toContain('quorate db init');
  const callbacks = await failure(debit({ pool: poolOf().pool as never }), 'INVALID_ARGUMENT');
  expect(callbacks.message).toContain('promise()');
});
