/** Leases, fencing and limits, with the test deciding how time passes. */
import { describe, expect, test } from 'vitest';
import { SagaConclusion, SagaEntryKind, TaskOutcome } from '../../src/protocol/wire.js';
import { DEFAULT_RAFT_SETTINGS } from '../../src/raft/settings.js';
import { checkRequest } from '../../src/server/node/validate.js';
import { ScriptedLeader } from '../node/scripted-leader.js';

const NONE = Buffer.alloc(0);
const HOUR_MS = 3_600_000;
const started = (step, data = NONE) => ({ kind: SagaEntryKind.STARTED, step, data });
let lastKey = 0;

function instance(node, name) {
  const client = node.connect(name, ['quorate.saga:trip']);
  return Object.assign(client, {
    start: (id = '', input = NONE) =>
      client.call('startSaga', {
        name: 'trip',
        id,
        requestKey: `${++lastKey}`,
        input,
        timeoutMs: 0,
      }),
    claim: (xid, requestKey = `${++lastKey}`) => client.call('claimSaga', { xid, requestKey }),
    record: (xid, token, position = 0, entries = [], trouble = { attempts: 0, lastError: '' }) =>
      client.call('recordSaga', { xid, token, position, entries, ...trouble }),
    conclude: (xid, token, conclusion, result = NONE) =>
      client.call('concludeSaga', { xid, token, conclusion, result, error: '', evidence: '' }),
  });
}

function running(settings = {}, id = '') {
  const node = new ScriptedLeader(settings);
  const [first, second] = [instance(node, 'first'), instance(node, 'second')];
  const { xid } = first.start(id);
  expect([first.tasks.splice(0).length, second.tasks.length]).toEqual([1, 0]);
  const { token } = first.claim(xid);
  const status = () => node.coordinator.standing(node.coordinator.transactionId(xid)).status;
  return { node, first, second, xid, token, status };
}

describe('the lease', () => {
  test('S03: a runner that keeps speaking keeps its run for ten minutes, at no cost in the log', () => {
    const { node, first, second, xid, token } = running();
    const entryCount = node.entries.length;
    for (let attempts = 1; attempts <= 600; attempts++) {
      node.pass(1000);
      first.record(xid, token, 0, [], { attempts, lastError: 'the bank is down' });
    }
    expect([first.tasks, second.tasks, node.entries.length]).toEqual([[], [], entryCount]);
    expect(second.claim(xid).result).toBe('NOT_ACTIVE');
    expect(second.call('readSaga', { xid })).toMatchObject({
      attempts: 600,
      lastError: 'the bank is down',
    });
  });

  test.each(['dead', 'frozen'])(
    'a %s runner is replaced well within 10 seconds, and fenced',
    (fate) => {
      const { node, first, second, xid, token } = running();
      first.record(xid, token, 0, [started('a#1')]);
      if (fate === 'dead') first.close();
      node.pass(3900);
      expect(second.tasks).toEqual([]);
      // The front door closes a session that has been silent for 5 seconds.
      node.pass(1350);
      first.close();
      expect(second.tasks).toMatchObject([{ xid }]);
      const claimed = second.claim(xid);
      expect(claimed.journal).toEqual([started('a#1')]);
      expect(claimed.token).toBeGreaterThan(token);

      const woken = instance(node, 'first');
      expect(woken.record(xid, token, 1, [started('b#1')]).result).toBe('NOT_ACTIVE');
      expect(woken.conclude(xid, token, SagaConclusion.SUCCEEDED).result).toBe('NOT_ACTIVE');
    },
  );

  test('a runner is replaced within 10 seconds even if the leader dies at the worst moment', () => {
    const { node, first, second, xid } = running();
    const { sagaLeaseMs } = node.leader.settings;
    const slowElectionMs = 1.5 * DEFAULT_RAFT_SETTINGS.electionTimeoutMs;
    first.close();
    node.pass(sagaLeaseMs - 10);
    expect(second.tasks).toEqual([]);

    node.elect();
    const heir = instance(node, 'second');
    node.pass(10_000 - sagaLeaseMs - slowElectionMs);
    expect(heir.tasks).toMatchObject([{ xid }]);
  });

  test('a runner that reconnects keeps its run', () => {
    const { node, first, second, xid, token } = running();
    first.close();
    node.pass(3000);
    const again = instance(node, 'first');
    expect(again.record(xid, token).result).toBe('ok');
    node.pass(3000);
    expect([again.tasks, second.tasks]).toEqual([[], []]);
  });

  test('of two claims in one turn one wins, and its repeat gets the same token', () => {
    const node = new ScriptedLeader();
    const client = instance(node, 'first');
    const { xid } = client.start();
    client.batching = true;
    const claims = ['x', 'y'].map((key) => client.claim(xid, key));
    node.settle();
    client.batching = false;
    expect(claims.map(({ result }) => result)).toEqual(['ok', 'NOT_ACTIVE']);
    expect(client.claim(xid, 'x').token).toBe(claims[0].token);
  });

  test('a run that is released moves at once', () => {
    const { first, second, xid, token } = running();
    first.conclude(xid, token, SagaConclusion.RELEASED);
    expect(second.claim(second.tasks[0].xid).result).toBe('ok');
  });

  test('nothing without the token can commit or finish a saga', () => {
    const { node, first, xid, token, status } = running();
    first.record(xid, token, 0, [started('a#1')]);
    expect(first.commit(xid).result).toBe('INVALID_ARGUMENT');
    first.rollback(xid);
    first.tasks.push({ branchId: node.coordinator.find(xid).branches[0].id });
    first.answerTasks(TaskOutcome.DONE);
    expect(status()).toBe('rolling-back');
  });
});

describe('limits', () => {
  test('runs past the limit of every instance wait for one to end', () => {
    const { node, first, second, xid, token } = running({ sagasPerWorker: 1 });
    const [, third] = [first.start(), first.start()];
    expect([first.tasks.length, second.tasks.length]).toEqual([0, 1]);
    first.conclude(xid, token, SagaConclusion.SUCCEEDED);
    node.pass(10);
    expect(first.tasks).toMatchObject([{ xid: third.xid }]);
  });

  test('journals count as state: new sagas are refused first, and then new steps wait', () => {
    const { first, xid, token } = running({ branchBytes: 10_000 }, 'order-17');
    first.record(xid, token, 0, [started('a#1', Buffer.alloc(10_000))]);
    expect([first.start().result, first.start('order-17').xid]).toEqual(['LIMIT_EXCEEDED', xid]);
    expect(first.record(xid, token, 1, [started('b#1', Buffer.alloc(10_000))]).result).toBe('ok');
    expect(first.record(xid, token, 2, [started('c#1')]).result).toBe('OVERLOADED');
    first.conclude(xid, token, SagaConclusion.SUCCEEDED);
    expect(first.start().result).toBe('ok');
  });

  test('an ended saga is kept for its time, and new ones are refused while too many are', () => {
    const settings = {
      sagaRetentionMs: HOUR_MS / 6,
      anonymousSagaRetentionMs: 60_000,
      outcomeRetentionMs: 1000,
      endedSagaBytes: 5000,
    };
    const { node, first, xid, token, status } = running(settings, 'order-17');
    const anonymous = first.start().xid;
    first.conclude(xid, token, SagaConclusion.SUCCEEDED);
    first.conclude(
      anonymous,
      first.claim(anonymous).token,
      SagaConclusion.SUCCEEDED,
      Buffer.alloc(5000),
    );
    node.pass(59_000);
    expect(first.start().result).toBe('LIMIT_EXCEEDED');
    node.pass(3000);
    expect(first.call('readSaga', { xid: anonymous }).xid).toBe('');
    node.pass(HOUR_MS / 6 - 63_000);
    expect([status(), first.start('order-17').xid]).toEqual(['committed', xid]);
    node.pass(3000);
    expect([status(), node.coordinator.sagas.endedBytes]).toEqual(['unknown', 0]);
    expect(first.start('order-17').xid).toMatch(/-3$/);
  });

  const large = Buffer.alloc(2 ** 20 + 1);
  const record = { xid: 'x', token: 1, position: 0, lastError: '' };
  test.each([
    ['startSaga', { name: '', id: '', requestKey: '', input: NONE }, /name is empty/],
    [
      'startSaga',
      { name: 'trip', id: '', requestKey: '', input: large },
      /input has 1048577 bytes/,
    ],
    ['readSaga', { xid: '', name: 'trip', id: '' }, /Give the XID/],
    ['recordSaga', { ...record, entries: [{ kind: 99, step: 'a', data: NONE }] }, /no kind/],
    ['recordSaga', { ...record, entries: [started('a', large)] }, /1048577 bytes/],
    ['recordSaga', { ...record, entries: Array(257).fill(started('a')) }, /257 entries/],
    ['concludeSaga', { xid: 'x', conclusion: 0 }, /no conclusion/],
    ['register', { xid: 'x', resource: 'quorate.saga:trip' }, /kept for sagas/],
  ])('a malformed %s is refused at the door (%#)', ($case, value, message) => {
    expect(checkRequest({ id: 1, operation: { $case, value } }).value.message).toMatch(message);
  });
});
