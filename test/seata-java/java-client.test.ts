/** Seata's released Java clients, against real nodes and a real database. */
import type { ResultSetHeader } from 'mysql2/promise';
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { connect, type Client } from '../../src/client/index.js';
import { createAtPool } from '../../src/mysql/index.js';
import { quorateJson } from '../support/cli.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { build, RELEASES, SET_UP_MS, type Release } from './build.js';
import { startService, type JavaService, type SagaOptions, type Step } from './service.js';

const SHOWN_LOG_LENGTH = 12_000;

// One after another, each while the tests of the one before it run.
const classPaths: Promise<string>[] = [];
for (const release of RELEASES) {
  const built = Promise.allSettled(classPaths).then(() => build(release));
  // The tests that need it report a failure.
  built.catch(() => undefined);
  classPaths.push(built);
}

let cluster: TestCluster;
let tc: Client;
let java: JavaService;

beforeAll(async () => {
  cluster = await startCluster({ settings: { lastRetry: '250ms', seataUndoSweep: '2s' } });
  tc = await connect(cluster.endpoints);
});
afterAll(() => tc?.close());
afterEach(({ task }) => {
  const log = java?.takeLog().replace(/^\s+at .*\n/gm, '');
  if (task.result?.state === 'fail') console.error(log?.slice(-SHOWN_LOG_LENGTH));
});

/** Starts a JVM for the tests of the enclosing `describe`. */
function useService(position: number, settings: () => Record<string, unknown>): void {
  beforeAll(async () => {
    java = await startService(await classPaths[position], {
      compensable: RELEASES[position].compensable,
      ...settings(),
    });
    return java.stop;
  }, SET_UP_MS);
}

/** A new row with a balance of 100. */
async function openAccount() {
  const insert = 'INSERT INTO account (balance) VALUES (100)';
  const [{ insertId: id }] = await java.db.plain.query<ResultSetHeader>(insert);
  const select = `SELECT balance FROM account WHERE id = ${id}`;
  return {
    select,
    add: (amount: number) => `UPDATE account SET balance = balance + ${amount} WHERE id = ${id}`,
    balance: async () => (await java.db.rows(select))[0][0],
  };
}
type Account = Awaited<ReturnType<typeof openAccount>>;

/** Each adds 10 if its transaction commits. */
const DEPOSITS = {
  AT: (account: Account): Step => ({ at: account.add(10) }),
  XA: (account: Account): Step => ({ xa: account.add(10) }),
  TCC: (account: Account): Step => ({
    tcc: {
      try: [{ sql: account.add(1) }],
      confirm: [{ sql: account.add(9) }],
      cancel: [{ sql: account.add(-1) }],
    },
  }),
};
const FAIL: Step = { fail: 'Out of stock' };

async function expectEnd(xid: string, status: string, account: Account, balance: number) {
  await eventually(async () => expect(await tc.status(xid)).toBe(status));
  expect(await account.balance()).toBe(balance);
}

/** Adds 1 and then 10, after `beforeSecond`. The second step's compensation has nothing to undo. */
function transfer(account: Account, ...beforeSecond: Step[]): SagaOptions['input'] {
  return {
    first: [{ sql: account.add(1) }],
    second: [...beforeSecond, { sql: account.add(10) }],
    undoFirst: [{ sql: account.add(-1) }],
    undoSecond: [],
  };
}

/** A step that fails the first few times. */
function failing(times: number): Step {
  let calls = 0;
  return java.call(() => {
    if (calls++ < times) throw new Error('Not yet');
  });
}

/** Starts a saga whose second step never returns the first time, as if its process had died. */
async function abandonSaga(machine: SagaOptions['machine'], account: Account): Promise<string> {
  let calls = 0;
  return new Promise((resolve) => {
    const hang = java.call((xid) => calls++ === 0 && new Promise(() => resolve(xid)));
    // The request ends only with the JVM.
    java.saga({ machine, input: transfer(account, hang), timeoutMs: 3000 }).catch(() => undefined);
  });
}

/** `afterKill` runs before the transaction goes on to its commit. */
function testFailover(afterKill?: () => Promise<unknown>): void {
  test('R05: a transaction that is open when the leader is killed commits', async () => {
    const accounts = [await openAccount(), await openAccount(), await openAccount()];
    const deposits = Object.values(DEPOSITS).map((deposit, at) => deposit(accounts[at]));
    const leader = await cluster.leader();
    onTestFinished(async () => {
      await cluster.restart(leader.id);
      await cluster.caughtUp(leader.id);
    });
    const kill = java.call(() => cluster.kill(leader.id).then(afterKill));
    const { xid, error } = await java.transaction(...deposits, kill);
    expect(error).toBeUndefined();
    for (const account of accounts) await expectEnd(xid, 'committed', account, 110);
    expect((await cluster.leader()).id).not.toBe(leader.id);
  });
}

function testModes(): void {
  for (const [mode, deposit] of Object.entries(DEPOSITS)) {
    test(`${mode} commits`, async () => {
      const account = await openAccount();
      const { xid, error } = await java.transaction(deposit(account));
      expect(error).toBeUndefined();
      await expectEnd(xid, 'committed', account, 110);
    });

    test(`${mode} rolls back, and the application gets its own exception`, async () => {
      const account = await openAccount();
      const { xid, error } = await java.transaction(deposit(account), FAIL);
      expect(error).toContain('Out of stock');
      await expectEnd(xid, 'rolled-back', account, 100);
    });
  }

  test('an XA branch that the application rolls back does not stop the commit', async () => {
    const [undone, kept] = [await openAccount(), await openAccount()];
    const { xid, error } = await java.transaction({ xaUndone: undone.add(10) }, DEPOSITS.XA(kept));
    expect(error).toBeUndefined();
    await expectEnd(xid, 'committed', kept, 110);
    expect(await undone.balance()).toBe(100);
    expect(await java.db.rows('XA RECOVER')).toEqual([]);
  });

  test('a row that an open transaction wrote is refused to other writers and readers', async () => {
    const account = await openAccount();
    const read = { at: `${account.select} FOR UPDATE` };
    const refused: unknown[] = [];
    const contend = java.call(async () => {
      refused.push((await java.transaction(DEPOSITS.AT(account))).error);
      refused.push((await java.globalLock(read)).error);
    });
    const { xid } = await java.transaction(DEPOSITS.AT(account), contend);
    expect(refused).toEqual(Array(2).fill(expect.stringContaining('LockWaitTimeoutException')));
    await expectEnd(xid, 'committed', account, 110);
    expect((await java.globalLock(read)).error).toBeUndefined();
  });

  test('a transaction that outlasts its timeout is undone, and the application is told', async () => {
    const account = await openAccount();
    const linger = java.call((xid) => tc.waitFor(xid));
    const { xid, error } = await java.shortTransaction(DEPOSITS.AT(account), linger);
    expect(error).toMatch(/timeout/i);
    await expectEnd(xid, 'rolled-back', account, 100);
  });

  test('O01: a dirty write is kept, and an operator can resolve its transaction', async () => {
    const account = await openAccount();
    const { xid } = await java.transaction(DEPOSITS.AT(account), { sql: account.add(5) }, FAIL);
    await expectEnd(xid, 'needs-attention', account, 115);

    const resolve = ['tx', 'resolve', xid, '--keep', '--reason', 'Checked', '--yes'];
    await quorateJson([...resolve, '--endpoints', cluster.endpoints.join()]);
    await expectEnd(xid, 'rolled-back', account, 115);
    const undoRows = () => java.db.rows('SELECT 1 FROM undo_log WHERE xid = ?', [xid]);
    await eventually(async () => expect(await undoRows()).toEqual([]));
  });

  test('old undo rows are deleted, and recent ones kept', async () => {
    const row = (xid: string, days: number) =>
      `(1, '${xid}', '', '', 1, NOW() - INTERVAL ${days} DAY, NOW())`;
    await java.db.rows(`INSERT INTO undo_log VALUES ${row('old', 9)}, ${row('recent', 6)}`);
    const select = "SELECT xid FROM undo_log WHERE xid IN ('old', 'recent')";
    await eventually(async () => expect(await java.db.rows(select)).toEqual([['recent']]));
  });
}

function testSagas({ version }: Release): void {
  test.each([false, true])('a saga commits (steps registered: %s)', async (registerSteps) => {
    const account = await openAccount();
    const run = await java.saga({
      machine: 'compensating',
      input: transfer(account),
      registerSteps,
    });
    expect(run).toMatchObject({ status: 'SU' });
    await expectEnd(run.xid, 'committed', account, 111);
  });

  test('a saga whose step fails is compensated', async () => {
    const account = await openAccount();
    const run = await java.saga({ machine: 'compensating', input: transfer(account, FAIL) });
    expect(run).toMatchObject({ compensation: 'SU' });
    await expectEnd(run.xid, 'rolled-back', account, 100);
  });

  test('S03: a compensation that fails is retried until it works', async () => {
    const account = await openAccount();
    const input = { ...transfer(account, FAIL), undoSecond: [failing(2)] };
    const run = await java.saga({ machine: 'compensating', input });
    expect(run.compensation).not.toBe('SU');
    await expectEnd(run.xid, 'rolled-back', account, 100);
  });

  test('a saga that ends with its outcome unknown is driven forward', async () => {
    const account = await openAccount();
    const input = transfer(account, failing(2));
    const run = await java.saga({ machine: 'forward', input, registerSteps: true });
    expect(run).toMatchObject({ status: 'UN' });
    await expectEnd(run.xid, 'committed', account, 111);
  });

  test('S01: an abandoned saga is compensated or finished, as its strategy says', async () => {
    const [undone, finished] = [await openAccount(), await openAccount()];
    const compensating = await abandonSaga('compensating', undone);
    const forward = await abandonSaga('forward', finished);
    await expectEnd(compensating, 'rolled-back', undone, 100);
    // This release compares the strategy with an enum of another package, so it always compensates.
    if (version === '2.1.0') await expectEnd(forward, 'rolled-back', finished, 100);
    else await expectEnd(forward, 'committed', finished, 111);
  });
}

function testWithNode({ printsBytes }: Release): void {
  async function nodePool(javaLocks = false) {
    const pool = await createAtPool(tc, { uri: java.db.url }, { javaLocks, lockWaitMs: 0 });
    onTestFinished(() => pool.end());
    return pool;
  }
  const ENDS = [
    { status: 'committed', last: [], balance: 111 },
    { status: 'rolled-back', last: [FAIL], balance: 100 },
  ];

  test.each(ENDS)('Java begins, Node joins, and both are $status', async (end) => {
    const [account, pool] = [await openAccount(), await nodePool()];
    const inNode = java.call((xid) => tc.join(xid, () => pool.query(account.add(1))));
    const { xid } = await java.transaction(DEPOSITS.AT(account), inNode, ...end.last);
    await expectEnd(xid, end.status, account, end.balance);
  });

  test.each(ENDS)('Node begins, Java joins, and both are $status', async (end) => {
    const [account, pool] = [await openAccount(), await nodePool()];
    const tx = await tc.begin();
    const { error } = await tc.join(tx.xid, async () => {
      await pool.query(account.add(1));
      return java.join(tc.headers(), DEPOSITS.AT(account), ...end.last);
    });
    await (error ? tx.rollback() : tx.commit());
    await expectEnd(tx.xid, end.status, account, end.balance);
  });

  test('C02: a commit throws if a Node service has made the transaction roll back', async () => {
    const account = await openAccount();
    const seats = await tc.resource('seats', { commit() {}, rollback() {} });
    onTestFinished(() => seats.close());
    const spoil = java.call(async (xid) => (await seats.register(xid)).report('failed'));
    const { xid, error } = await java.transaction(DEPOSITS.AT(account), spoil);
    expect(error).toContain('TmTransactionException');
    await expectEnd(xid, 'rolled-back', account, 100);
  });

  test.for([
    ['an integer', 'id BIGINT', 'id', ['9007199254740993', '2']],
    ['text', 'code VARCHAR(20)', 'code', ["'Zoë_1:x'", "''"]],
    [
      'several columns',
      'tenant INT, region CHAR(4), price DECIMAL(8,2), day DATE, paid BOOL, at DATETIME(6)',
      'tenant, region, price, day, paid, at',
      [
        "7, 'eu', 1.50, '2024-02-29', 1, '2024-02-29 10:00:00'",
        "7, 'eu', 1.50, '2024-02-29', 0, '2024-02-29 10:00:30'",
      ],
    ],
    ...(printsBytes ? [['bytes', 'uuid BINARY(3)', 'uuid', ["x'01ff80'", "x'01ff00'"]]] : []),
  ])('Java and Node exclude each other on a key of %s', async (row) => {
    const [, columns, key, [first, second]] = row as [string, string, string, string[]];
    const table = `by_${key.split(',')[0]}`;
    await java.db.rows(`CREATE TABLE ${table} (v INT, ${columns}, PRIMARY KEY (${key}))`);
    await java.db.rows(`INSERT INTO ${table} VALUES (1, ${first}), (2, ${second})`);
    // One integer is spelled alike without the option.
    const pool = await nodePool(key !== 'id');
    const touch = (v: number) => `UPDATE ${table} SET v = v + 10 WHERE v % 10 = ${v}`;
    const inNode = (v: number) => tc.outside(() => tc.transaction(() => pool.query(touch(v))));

    const seen: unknown[] = [];
    const contend = java.call(async () => {
      for (const v of [1, 2])
        seen.push(
          await inNode(v).then(
            () => 'free',
            ({ code }) => code,
          ),
        );
    });
    expect((await java.transaction({ at: touch(1) }, contend)).error).toBeUndefined();
    expect(seen).toEqual(['LOCK_CONFLICT', 'free']);

    await tc.transaction(async () => {
      await pool.query(touch(2));
      expect((await java.transaction({ at: touch(2) })).error).toContain('LockWaitTimeout');
      expect((await java.transaction({ at: touch(1) })).error).toBeUndefined();
    });
  });
}

RELEASES.forEach((release, position) => {
  const { version, raftRegistry, compensable } = release;
  describe(`Seata ${version} with registry.type=file`, () => {
    useService(position, () => ({
      'registry.type': 'file',
      'service.default.grouplist': cluster.nodes.map((node) => node.seataAddress).join(';'),
      // With the usual five attempts, one commit in 243 would pick the dead node each time.
      'client.tm.commitRetryCount': 100,
      ...(!raftRegistry && { 'transport.compressor': 'gzip' }),
    }));
    testModes();
    testSagas(release);
    if (compensable) {
      test('a step with @CompensationBusinessAction is compensated only on rollback', async () => {
        const account = await openAccount();
        const step = { run: [{ sql: account.add(10) }], compensate: [{ sql: account.add(-10) }] };
        const kept = await java.transaction({ compensable: step });
        await expectEnd(kept.xid, 'committed', account, 110);
        const undone = await java.transaction({ compensable: step }, FAIL);
        expect(undone.error).toContain('Out of stock');
        await expectEnd(undone.xid, 'rolled-back', account, 110);
      });
    }
    testWithNode(release);
    testFailover();
  });

  if (!raftRegistry) return;
  describe(`Seata ${version} with registry.type=raft`, () => {
    useService(position, () => ({
      'registry.type': 'raft',
      'registry.raft.serverAddr': cluster.nodes.map((node) => node.httpAddress).join(),
      'registry.raft.username': 'any',
      'registry.raft.password': 'any',
      'transport.compressor': compensable ? 'zip' : 'deflater',
    }));
    // This client has only been given addresses, so it must first hear of another node.
    testFailover(() => eventually(async () => !(await java.transaction()).error));
  });
});
