import { describe, expect, test } from 'vitest';
import { Decision, TaskOutcome, TransactionState } from '../../src/protocol/wire.js';
import { results, ScriptedLeader } from './scripted-leader.js';

describe('phase two', () => {
  test('it goes to the client that registered the branch, and to another if that one has gone', () => {
    const node = new ScriptedLeader();
    const [other, owner] = ['other', 'owner'].map((id) => node.connect(id, ['stock']));
    owner.commit(owner.holding('a'));
    expect([owner.tasks.length, other.tasks.length]).toEqual([1, 0]);
    owner.close();
    expect(other.tasks).toMatchObject([{ decision: Decision.COMMIT }]);
  });

  test('a failing task is retried with pauses that double up to a cap, and shows its error', () => {
    const node = new ScriptedLeader({ firstRetryMs: 50, lastRetryMs: 300 });
    const client = node.connect('client', ['stock']);
    client.commit(client.holding('a'));
    const { branchId } = client.tasks[0];

    const pausesMs = Array.from({ length: 5 }, () => {
      client.answerTasks(TaskOutcome.RETRY, 'database is down');
      let pauseMs = 0;
      for (; client.tasks.length === 0; pauseMs += 10) node.pass(10);
      return pauseMs;
    });
    expect(pausesMs).toEqual([50, 100, 200, 300, 300]);
    expect(node.leader.phaseTwo.attemptsOf(branchId)).toMatchObject({
      attempts: 6,
      lastError: 'database is down',
    });
  });

  test('a task that gets no answer goes to another instance', () => {
    const node = new ScriptedLeader({ taskTimeoutMs: 1000 });
    const [hung, healthy] = ['hung', 'healthy'].map((id) => node.connect(id, ['stock']));
    const commit = hung.commit(hung.holding('a'), 10_000);
    node.pass(1050);
    healthy.answerTasks();
    expect(commit.state).toBe(TransactionState.COMMITTED);
  });

  test('a slow resource gets a bounded number of tasks, and holds back only its own new work', () => {
    const node = new ScriptedLeader({ tasksPerWorker: 2, backlogPerResource: 5 });
    const client = node.connect('client', ['stock']);
    for (const key of 'abcde') client.commit(client.holding(key));
    expect(client.tasks).toHaveLength(2);
    const xid = client.begin();
    expect(
      results(client.register(xid, ['f']), client.register(xid, ['f'], { resource: 'orders' })),
    ).toEqual(['OVERLOADED', 'ok']);
    client.answerTasks();
    expect(client.tasks).toHaveLength(2);
    expect(client.register(xid, ['g']).result).toBe('ok');
  });
});

describe('replies', () => {
  test('a commit is not answered before it is decided', () => {
    const node = new ScriptedLeader();
    const client = node.connect();
    const xid = client.begin();
    client.register(xid, [], { mustReport: true });
    const commit = client.commit(xid);
    node.pass(4990);
    expect(commit.result).toBe('waiting');
    node.pass(10);
    expect(commit.decision).toBe(Decision.ROLLBACK);
  });

  test('a wait for phase two ends at its bound, with where things stand', () => {
    const node = new ScriptedLeader();
    const client = node.connect();
    const rollback = client.rollback(client.holding('a'), 100);
    node.pass(90);
    expect(rollback.result).toBe('waiting');
    node.pass(10);
    expect(rollback.state).toBe(TransactionState.ROLLING_BACK);
  });

  test('an outcome is remembered for the stated time, and then unknown', () => {
    const node = new ScriptedLeader({ outcomeRetentionMs: 6000 });
    const client = node.connect();
    const xid = client.begin();
    client.commit(xid);
    node.pass(6000);
    expect(client.commit(xid).state).toBe(TransactionState.COMMITTED);
    node.pass(200);
    expect(client.commit(xid).state).toBe(TransactionState.UNKNOWN);
  });
});

describe('limits', () => {
  test.each([
    [{ locks: 1 }, 'b'],
    [{ branchesPerTransaction: 1 }, 'b'],
    [{ branchBytes: 1 }, 'b'],
    [{ lockWaiters: 0 }, 'taken'],
  ])('past %o a register is refused, and the commit still gets through', (settings, key) => {
    const client = new ScriptedLeader(settings).connect();
    const xid = client.holding('a');
    if (key === 'taken') client.holding(key);
    expect(client.register(xid, [key]).result).toBe('LIMIT_EXCEEDED');
    expect(client.commit(xid).decision).toBe(Decision.COMMIT);
  });

  test('a begin is refused past the limit on unfinished transactions', () => {
    const client = new ScriptedLeader({ openTransactions: 1 }).connect();
    const xid = client.begin();
    const begin = () => client.call('begin', { name: '', timeoutMs: 0, requestKey: '' }).result;
    expect(begin()).toBe('LIMIT_EXCEEDED');
    client.rollback(xid);
    expect(begin()).toBe('ok');
  });

  test('while the log is behind, new work is turned away and commits are not', () => {
    const node = new ScriptedLeader({ queuedBytes: 100 });
    const client = node.connect();
    const xid = client.begin();
    client.batching = true;
    const calls = [client.register(xid, ['a']), client.register(xid, ['b']), client.commit(xid)];
    node.settle();
    expect(results(...calls)).toEqual(['ok', 'OVERLOADED', 'ok']);
  });
});
