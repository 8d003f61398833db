import fc from 'fast-check';
import { beforeEach, expect, test } from 'vitest';
import { results, ScriptedLeader } from './scripted-leader.js';

let node: ScriptedLeader;
let client;
beforeEach(() => {
  node = new ScriptedLeader();
  client = node.connect('client', ['stock']);
});

test('a key is handed over in order of arrival', () => {
  const xids = Array.from({ length: 5 }, () => client.begin());
  client.batching = true;
  const calls = xids.map((xid) => client.register(xid, ['hot']));
  client.batching = false;
  node.settle();

  xids.forEach((xid, turn) => {
    expect(results(...calls)).toEqual(calls.map((_, place) => (place <= turn ? 'ok' : 'waiting')));
    client.commit(xid);
  });
  expect(node.leader.lockQueue.size).toBe(0);
});

test('the next waiter enters the log in the same entry as the commit that frees its key', () => {
  const holder = client.holding('hot');
  const waiter = client.register(client.begin(), ['hot']);
  client.commit(holder);
  expect(waiter.result).toBe('ok');
  expect(node.entries.at(-1).map((command) => command.kind)).toEqual(['commit', 'register']);
});

test('a waiter that follows a commit into the log gets nothing if the commit turns out a timeout', () => {
  const holder = client.begin(5);
  client.register(holder, ['hot']);
  const waiter = client.register(client.begin(), ['hot']);
  client.batching = true;
  client.commit(holder);
  node.pass(10);
  expect(waiter).toMatchObject({
    result: 'LOCK_CONFLICT',
    message: expect.stringMatching(/rolling back/),
  });
});

test('a request that is sure to conflict costs no log entry, and names the holder', () => {
  const holder = client.holding('a');
  const xid = client.begin();
  const entryCount = node.entries.length;
  const call = client.register(xid, ['a'], { lockWaitMs: 0 });
  expect(call.result).toBe('LOCK_CONFLICT');
  expect(call.message).toBe(`The lock "a" in "shop" is held by transaction ${holder}.`);
  expect(node.entries).toHaveLength(entryCount);
});

test('a waiter gives up when its time is over, and not before', () => {
  client.holding('a');
  const call = client.register(client.begin(), ['a'], { lockWaitMs: 100 });
  node.pass(90);
  expect(call.result).toBe('waiting');
  node.pass(10);
  expect(call.result).toBe('LOCK_CONFLICT');
});

test('when the holder starts to roll back, only waiters that asked to keep their place do', () => {
  const holder = client.holding('a');
  const hasty = client.register(client.begin(), ['a']);
  const patient = client.register(client.begin(), ['a'], { waitThroughRollback: true });
  client.rollback(holder);
  const late = client.register(client.begin(), ['a']);
  expect(results(hasty, patient, late)).toEqual(['LOCK_CONFLICT', 'waiting', 'LOCK_CONFLICT']);
  client.answerTasks();
  expect(patient.result).toBe('ok');
});

test('a waiter whose own transaction rolls back is told so', () => {
  client.holding('a');
  const xid = client.begin(50);
  const call = client.register(xid, ['a']);
  node.pass(50);
  expect(call).toMatchObject({
    result: 'ROLLED_BACK',
    message: expect.stringMatching(/timed out/),
  });
});

test('the request that closes a cycle fails at once, and the others go on', () => {
  const [first, second, third] = ['a', 'b', 'c'].map((key) => client.holding(key));
  const calls = [
    client.register(first, ['b']),
    client.register(second, ['c'], { waitThroughRollback: true }),
    client.register(third, ['a']),
  ];
  expect(results(...calls)).toEqual(['waiting', 'waiting', 'DEADLOCK']);
  client.rollback(third);
  client.answerTasks();
  client.commit(second);
  expect(results(...calls)).toEqual(['ok', 'ok', 'DEADLOCK']);
});

test('a cycle that a hand-over closes is found too', () => {
  const holder = client.holding('a');
  const [parallel, other] = [client.begin(), client.holding('b')];
  const calls = [
    client.register(parallel, ['a']),
    client.register(other, ['a']),
    client.register(parallel, ['b']),
  ];
  client.commit(holder);
  expect(results(...calls)).toEqual(['ok', 'waiting', 'DEADLOCK']);
});

test('a waiter for two keys is not starved by those who want one', () => {
  const [holderOfA, holderOfB] = [client.holding('a'), client.holding('b')];
  const both = client.register(client.begin(), ['a', 'b']);
  const single = client.register(client.begin(), ['a']);
  client.commit(holderOfA);
  expect(results(both, single)).toEqual(['waiting', 'waiting']);
  client.commit(holderOfB);
  expect(results(both, single)).toEqual(['ok', 'waiting']);
});

test('keeping a free key for a waiter never blocks the transaction that it waits for', () => {
  const holder = client.holding('a');
  const both = client.register(client.begin(), ['a', 'b']);
  expect(client.register(holder, ['b']).result).toBe('ok');
  client.commit(holder);
  expect(both.result).toBe('ok');
});

test('a request that will not wait gets a free key that a blocked waiter also wants', () => {
  client.holding('a');
  client.register(client.begin(), ['a', 'b']);
  expect(client.register(client.begin(), ['b'], { lockWaitMs: 0 }).result).toBe('ok');
});

test('a request sent again keeps its place in the queue', () => {
  const holder = client.holding('a');
  const xid = client.begin();
  const original = client.register(xid, ['a'], { requestKey: 'r' });
  const other = client.register(client.begin(), ['a']);
  const repeat = node.connect().register(xid, ['a'], { requestKey: 'r' });
  client.commit(holder);
  expect(results(original, repeat, other)).toEqual(['UNAVAILABLE', 'ok', 'waiting']);
});

test('a waiter whose session closes takes no lock', () => {
  const holder = client.holding('a');
  const leaving = node.connect();
  leaving.register(leaving.begin(), ['a']);
  leaving.close();
  client.commit(holder);
  expect(node.coordinator.locks.size).toBe(0);
});

test('a check waits for other transactions’ locks, ignores its own, and takes none', () => {
  const holder = client.holding('a');
  const [own, outside] = [client.check(holder, ['a']), client.check('', ['a'])];
  expect(results(own, outside, client.check('', ['a'], 0))).toEqual([
    'ok',
    'waiting',
    'LOCK_CONFLICT',
  ]);
  client.commit(holder);
  expect(outside.result).toBe('ok');
  expect(node.coordinator.locks.size).toBe(0);
});

test('however transactions ask for keys, each is served or told of a deadlock, with no timeout', () => {
  const keys = fc.array(fc.constantFrom('a', 'b', 'c', 'd', 'e'), { minLength: 1, maxLength: 3 });
  const plans = fc.array(fc.array(keys, { minLength: 1, maxLength: 3 }), { maxLength: 8 });
  fc.assert(
    fc.property(plans, fc.infiniteStream(fc.nat(999)), (plans, choices) => {
      node = new ScriptedLeader();
      client = node.connect('client', ['stock']);
      let running = plans.map((plan) => ({ xid: client.begin(), plan: [...plan], calls: [] }));
      client.batching = true;
      const idle = ({ calls }) => calls.every((call) => call.result !== 'waiting');

      while (running.length > 0) {
        const choice = choices.next().value;
        if (choice % 3 === 0 || !running.some(idle)) {
          do {
            client.answerTasks();
            node.settle();
          } while (client.tasks.length > 0);
        }
        const able = running.filter(idle);
        expect(able, 'some transaction can always go on').not.toEqual([]);
        const next = able[choice % able.length];
        const failures = results(...next.calls).filter((result) => result !== 'ok');
        expect(failures.filter((result) => result !== 'DEADLOCK')).toEqual([]);
        if (failures.length === 0 && next.plan.length > 0) {
          next.calls = next.plan
            .splice(0, choice % 5 === 0 ? 2 : 1)
            .map((keys) => client.register(next.xid, keys, { waitThroughRollback: true }));
        } else {
          client[failures.length > 0 ? 'rollback' : 'commit'](next.xid);
          running = running.filter((other) => other !== next);
        }
      }
      node.settle();
      expect(node.leader.lockQueue.size).toBe(0);
    }),
    { numRuns: 1000, seed: 1 },
  );
});
