/** What Seata's clients can count on, against one real node. */
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { BranchStatus, ExceptionCode, GlobalStatus } from '../../src/server/seata/wire/codes.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { succeed, WireClient, type ClientOptions } from './wire-client.js';

const DB = 'jdbc:mysql://db:3306/shop';

let cluster: TestCluster;
beforeAll(async () => {
  const settings = { lastRetry: '50ms', seataUndoSweep: '500ms' };
  cluster = await startCluster({ nodes: 1, settings });
});

const register = (options?: ClientOptions) =>
  WireClient.register(cluster.nodes[0].seataAddress, { resources: [DB, 'reserve'], ...options });

async function nodeClient() {
  const tc = await connect(cluster.endpoints);
  onTestFinished(() => tc.close());
  return tc;
}

describe('transactions', () => {
  test('a commit is answered after phase two, which gets what the try reported', async () => {
    const java = await register();
    const xid = await java.begin('n'.repeat(2000));
    expect(xid).not.toContain(':');
    const { branchId } = await java.branch(xid, 'TCC', 'reserve', '', '{"a":1}');
    await java.reportBranch(xid, branchId, BranchStatus.Registered, '{"a":"é"}');
    expect(await java.end('status', xid)).toBe(GlobalStatus.Begin);
    expect(await java.end('commit', xid)).toBe(GlobalStatus.Committed);
    const call = { xid, branchId, branchType: 1, resourceId: 'reserve' };
    expect(java.calls).toEqual([{ type: 'branch-commit', ...call, applicationData: '{"a":"é"}' }]);
    expect(await java.end('commit', xid)).toBe(GlobalStatus.Committed);
    expect(await java.end('rollback', xid)).toBe(GlobalStatus.Committed);
  });

  test('a commit of AT branches alone does not wait for their clean-up', async () => {
    const java = await register();
    const cleanUps: (() => void)[] = [];
    java.onCall = (call) => new Promise((done) => cleanUps.push(() => done(succeed(call))));
    const xid = await java.begin();
    await java.branch(xid, 'AT', DB, 'unhurried:1');
    expect(await java.end('commit', xid)).toBe(GlobalStatus.Committed);
    expect(await java.end('status', xid)).toBe(GlobalStatus.Committing);
    (await eventually(() => cleanUps.pop()))();
    await java.reaches(xid, GlobalStatus.Committed);
  });

  test('with a TCC branch beside them, it is not called committed before the confirm', async () => {
    const java = await register();
    let confirm: (() => void) | undefined;
    java.onCall = (call) =>
      call.resourceId === DB
        ? succeed(call)
        : new Promise((done) => (confirm = () => done(succeed(call))));
    const xid = await java.begin();
    await java.branch(xid, 'AT', DB, 'unhurried:2');
    await java.branch(xid, 'TCC', 'reserve');
    let answer: number | undefined;
    const committing = java.end('commit', xid).then((status) => (answer = status));
    await eventually(() => confirm !== undefined);
    expect(await java.end('status', xid)).toBe(GlobalStatus.Committing);
    expect(answer).not.toBe(GlobalStatus.Committed);
    confirm!();
    await committing;
    await java.reaches(xid, GlobalStatus.Committed);
  });

  test('C02: a commit of a rolled-back or unknown transaction reads as a failure', async () => {
    const java = await register();
    const [rolledBack, timedOut] = [await java.begin(), await java.begin('late', 1)];
    expect(await java.end('rollback', rolledBack)).toBe(GlobalStatus.Rollbacked);
    await java.reaches(timedOut, GlobalStatus.TimeoutRollbacked);
    for (const xid of [rolledBack, timedOut]) {
      expect(await java.end('commit', xid)).toBe(GlobalStatus.TimeoutRollbacked);
      const { failure } = await java.branch(xid, 'TCC', 'reserve');
      expect(failure?.code).toBe(ExceptionCode.GlobalTransactionNotActive);
    }
    for (const xid of ['10.0.0.1:8091:17', '', 'x'.repeat(200)]) {
      expect(await java.end('commit', xid)).toBe(GlobalStatus.Finished);
    }
  });

  test('a TM that takes every answer for success gets none to a commit that failed', async () => {
    const java = await register({ version: '1.6.1' });
    const xid = await java.begin();
    await java.end('rollback', xid);
    java.send({ kind: 'request', id: 900, body: { type: 'commit', xid, extraData: '' } });
    expect(await java.end('commit', await java.begin())).toBe(GlobalStatus.Committed);
    expect(java.frames.filter(({ id }) => id === 900)).toEqual([]);
    await eventually(() => expect(cluster.log()).toContain('A Seata TM before 1.7'));
  });

  test('an AT branch whose local commit threw is undone, and stops the commit', async () => {
    const java = await register();
    const xid = await java.begin();
    const { branchId } = await java.branch(xid, 'AT', DB, 'failed:1');
    await java.reportBranch(xid, branchId, BranchStatus.PhaseOne_Failed);
    expect(await java.lockable('', DB, 'failed:1')).toBe(false);
    expect(await java.end('commit', xid)).toBe(GlobalStatus.TimeoutRollbacked);
    expect(java.calls).toMatchObject([{ type: 'branch-rollback', branchId }]);
    const late = await java.reportBranch(xid, branchId, BranchStatus.PhaseOne_Failed);
    expect(late.failure).toBeUndefined();
  });

  test('in a commit, a failed XA branch is rolled back and a read-only one left alone', async () => {
    const java = await register();
    java.onCall = (call) =>
      call.type === 'branch-commit'
        ? succeed(call)
        : BranchStatus.PhaseTwo_RollbackFailed_XAER_NOTA_Retryable;
    const xid = await java.begin();
    const branch = async () => (await java.branch(xid, 'XA', DB)).branchId;
    const [failed, readOnly, silent] = [await branch(), await branch(), await branch()];
    await java.reportBranch(xid, failed, BranchStatus.PhaseOne_Failed);
    await java.reportBranch(xid, readOnly, BranchStatus.PhaseOne_RDONLY);
    expect(await java.end('commit', xid)).toBe(GlobalStatus.Committed);
    expect(java.calls).toMatchObject([
      { type: 'branch-rollback', branchId: failed },
      { type: 'branch-commit', branchId: silent },
    ]);
  });

  test('phase two is retried, until the client says that it cannot work', async () => {
    const java = await register();
    const { PhaseTwo_RollbackFailed_Retryable: again, PhaseTwo_RollbackFailed_Unretryable: never } =
      BranchStatus;
    java.onCall = () => (java.calls.length < 3 ? again : never);
    const xid = await java.begin();
    await java.branch(xid, 'AT', DB, 'dirty:1');
    expect(await java.end('rollback', xid)).toBe(GlobalStatus.RollbackFailed);
    expect(java.calls).toHaveLength(3);
    expect(await java.lockable('', DB, 'dirty:1')).toBe(false);
  });

  test('R09: phase two waits for an instance of the same application', async () => {
    const [owner, stranger, tc] = [
      await register({ application: 'orders' }),
      await register(),
      await nodeClient(),
    ];
    const inNode: unknown[] = [];
    await tc.resource(DB, { commit() {}, rollback: (branch) => void inNode.push(branch) });
    const tx = await tc.begin();
    const { branchId } = await owner.branch(tx.xid, 'AT', DB, 'moved:1');
    owner.socket.destroy();
    const rollback = stranger.end('rollback', tx.xid);
    await stranger.reaches(tx.xid, GlobalStatus.Rollbacking);

    const successor = await register({ application: 'orders' });
    await rollback;
    expect(await tc.waitFor(tx.xid)).toBe('rolled-back');
    expect(successor.calls).toMatchObject([{ type: 'branch-rollback', branchId }]);
    expect([stranger.calls, inNode]).toEqual([[], []]);
  });

  test('an answer that names another branch finishes nothing', async () => {
    const java = await register();
    java.onCall = () => new Promise(() => undefined);
    const xid = await java.begin();
    const { branchId } = await java.branch(xid, 'TCC', 'reserve');
    void java.end('commit', xid);
    const { id } = await eventually(
      () => java.frames.find(({ kind }) => kind === 'request') ?? false,
    );
    const result = { type: 'branch-commit-result', failure: undefined, xid, status: 5 } as const;
    java.send({ kind: 'response', id, body: { ...result, branchId: branchId + 1n } });
    await java.end('commit', await java.begin());
    expect(await java.end('status', xid)).toBe(GlobalStatus.Committing);
    java.send({ kind: 'response', id, body: { ...result, branchId } });
    await java.reaches(xid, GlobalStatus.Committed);
  });

  test('a client is told to delete the undo rows of its databases', async () => {
    const java = await register();
    const { body } = await eventually(
      () => java.frames.find(({ kind }) => kind === 'one-way') ?? false,
    );
    expect(body).toEqual({ type: 'delete-undo-log', branchType: 0, resourceId: DB, saveDays: 7 });
  });
});

describe('locks', () => {
  test('a row is one lock however its host is spelled, until the commit', async () => {
    const java = await register();
    const alias = 'jdbc:mysql://10.1.2.3/shop';
    const [holder, other] = [await java.begin(), await java.begin()];
    await java.branch(holder, 'AT', DB, 'stock:1,2');
    const { failure } = await java.branch(other, 'AT', alias, 'stock:3,2');
    expect(failure).toEqual({ code: 2, message: expect.stringContaining(holder) });
    expect(await java.lockable(holder, alias, 'stock:2,3')).toBe(true);
    expect(await java.lockable(other, alias, 'stock:2')).toBe(false);
    await java.end('commit', holder);
    expect((await java.branch(other, 'AT', alias, 'stock:3,2')).failure).toBeUndefined();
    expect(await java.end('rollback', other)).toBe(GlobalStatus.Rollbacked);
  });

  test.each([
    ['an explicit local transaction waits for', '{"autoCommit":false}', undefined],
    ['a single statement is refused', '', ExceptionCode.LockKeyConflict],
  ])('%s a lock whose commit comes just after', async (_, data, code) => {
    const java = await register();
    const [holder, other, row] = [await java.begin(), await java.begin(), `queue:${code}`];
    await java.branch(holder, 'AT', DB, row);
    java.socket.cork();
    const registered = java.branch(other, 'AT', DB, row, data);
    void java.end('commit', holder);
    java.socket.uncork();
    expect((await registered).failure?.code).toBe(code);
  });

  test('a deadlock is a conflict to both sides, which is all that Java knows', async () => {
    const java = await register();
    const xids = [await java.begin(), await java.begin()];
    for (const [at, xid] of xids.entries()) await java.branch(xid, 'AT', DB, `cycle:${at}`);
    java.socket.cork();
    const crossing = xids.map((xid, at) =>
      java.branch(xid, 'AT', DB, `cycle:${1 - at}`, '{"autoCommit":false}'),
    );
    java.socket.uncork();
    const codes = (await Promise.all(crossing)).map(({ failure }) => failure?.code);
    expect(codes).toEqual([ExceptionCode.LockKeyConflict, ExceptionCode.LockKeyConflict]);
  });

  test.each([
    ['2.6.0', 20],
    ['1.8.0', 19],
    ['1.4.2', 2],
  ])(
    'client %s is told to fail fast as %i if it is in the way of an undo',
    async (version, code) => {
      const java = await register({ version });
      java.onCall = () => BranchStatus.PhaseTwo_RollbackFailed_Retryable;
      const [holder, other, row] = [await java.begin(), await java.begin(), `undo:${code}`];
      const conflict = async (data: string) =>
        (await java.branch(other, 'AT', DB, row, data)).failure?.code;
      await java.branch(holder, 'AT', DB, row);
      expect(await conflict('{"autoCommit":false}')).toBe(2);
      void java.end('rollback', holder);
      await java.reaches(holder, GlobalStatus.Rollbacking);
      expect(await conflict('{"autoCommit":false}')).toBe(code);
      expect(await conflict('')).toBe(2);
    },
  );

  test('a lock key that cannot be parsed fails the registration and the query', async () => {
    const java = await register();
    const xid = await java.begin();
    const { failure } = await java.branch(xid, 'AT', DB, 'name:a;b,c');
    expect(failure).toEqual({ code: 6, message: expect.stringContaining('semicolon') });
    expect(await java.lockable('', DB, 'name:a;b,c')).toBe(false);
    expect(await java.lockable('', DB, 'name:a')).toBe(true);
    await java.end('rollback', xid);
    expect(java.calls).toEqual([]);
  });
});

describe("Seata's saga engine", () => {
  /** Runs a saga to its end, and gives what the engine was told on the way. */
  async function run(reported: number | 'nothing', answers: number[], end: number) {
    const [java, tc] = [await register(), await nodeClient()];
    java.onCall = () => answers[java.calls.length - 1];
    // The recovery is the very next transaction.
    const xid = await java.begin('$Saga_trip', reported === 'nothing' ? 2000 : 60_000);
    const recovery = xid.replace(/\d+$/, (number) => String(Number(number) + 1));
    const step = await java.branch(xid, 'SAGA', 'trip#hotel');
    await java.reportBranch(xid, step.branchId, BranchStatus.PhaseOne_Failed);
    if (reported !== 'nothing') await java.report(xid, reported);
    await java.reaches(xid, end);
    expect(await tc.waitFor(recovery)).toBe(reported === 'nothing' ? 'rolled-back' : 'committed');
    for (const call of java.calls)
      expect(call).toMatchObject({ xid, branchId: -1n, branchType: 2 });
    return java.calls.map(({ type, applicationData }) => `${type} ${applicationData}`);
  }
  const { Committed, Rollbacked, Finished, CommitRetrying, RollbackRetrying } = GlobalStatus;
  const { PhaseTwo_Committed: done, PhaseTwo_Rollbacked: undone } = BranchStatus;
  const { PhaseTwo_CommitFailed_Retryable: notDone, PhaseTwo_RollbackFailed_Retryable: notUndone } =
    BranchStatus;
  const FORWARD = 'branch-commit CommitRetrying';
  const COMPENSATE = 'branch-rollback RollbackRetrying';
  const TIMED_OUT = 'branch-rollback TimeoutRollbacking';

  test('S02: one that the engine has finished leaves nothing to recover', async () => {
    // A recovery may ask before the saga's own commit is in, which a finished engine just confirms.
    expect([[], [FORWARD]]).toContainEqual(await run(Committed, [done], Committed));
    expect(await run(Rollbacked, [], Rollbacked)).toEqual([]);
    expect(await run(Finished, [], Rollbacked)).toEqual([]);
  });

  test('one that the engine could not finish is driven on, the way it was going', async () => {
    expect(await run(CommitRetrying, [notDone, done], Committed)).toEqual([FORWARD, FORWARD]);
    expect(await run(RollbackRetrying, [notUndone, undone], Rollbacked)).toEqual([
      COMPENSATE,
      COMPENSATE,
    ]);
  });

  test('one that turns back on its way forward is recorded as rolled back', async () => {
    expect(await run(CommitRetrying, [undone], Rollbacked)).toEqual([FORWARD]);
    expect(await run(CommitRetrying, [notUndone, undone], Rollbacked)).toEqual([
      FORWARD,
      COMPENSATE,
    ]);
  });

  test('S01: one that times out is compensated, unless the engine wants to go forward', async () => {
    expect(await run('nothing', [undone], Rollbacked)).toEqual([TIMED_OUT]);
    expect(await run('nothing', [notDone, done], Committed)).toEqual([TIMED_OUT, FORWARD]);
  });

  test('a machine that runs inside another transaction does not end it', async () => {
    const java = await register();
    const xid = await java.begin();
    expect(await java.report(xid, Committed)).toBe(GlobalStatus.Begin);
  });
});
