/** Sagas in the replicated state. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeBatch } from '../../src/coordinator/entry-codec.js';
import { entriesOf, JOURNAL_STEPS } from '../../src/coordinator/saga.js';
import { Salvage } from '../../src/coordinator/salvage.js';
import { Driver, loadSnapshot } from '../coordinator/driver.js';

const entry = (kind, step = 'a#1', data = Buffer.alloc(0)) => ({ kind, step, data });
const startCommand = (options = {}) => ({
  kind: 'start-saga',
  name: 'trip',
  key: 'order-17',
  chosen: true,
  resource: 'quorate.saga:trip',
  clientId: 'client',
  input: Buffer.from('input'),
  timeoutMs: 0,
  ...options,
});

/** Acts on the saga with id 1. */
class SagaDriver extends Driver {
  get saga() {
    return this.coordinator.transactions.get(1).saga;
  }

  claim(claimKey = 'key') {
    this.apply({ kind: 'claim-saga', transactionId: 1, claimKey, leastToken: this.nowMs });
    return this.saga.token;
  }

  record(token, position, ...entries) {
    return this.apply({ kind: 'record-saga', transactionId: 1, token, position, entries }).kind;
  }

  conclude(token, kind) {
    const conclusion = { kind, result: Buffer.from('result') };
    this.apply({ kind: 'conclude-saga', transactionId: 1, token, conclusion });
    return this.status(1);
  }
}

function withOneStep(options?) {
  const log = new SagaDriver();
  log.apply(startCommand(options));
  const token = log.claim();
  log.record(token, 0, entry('started'));
  return { log, token };
}

test('the log itself refuses an old token, a gap and a repeat', () => {
  const { log, token } = withOneStep();
  const next = log.claim('next');
  expect(log.record(token, 1, entry('succeeded'))).toBe('ignored');
  expect(log.conclude(token, 'succeeded')).toBe('active');
  expect(log.record(next, 2, entry('succeeded'))).toBe('ignored');
  for (let times = 0; times < 2; times++)
    expect(log.record(next, 1, entry('failed'))).toBe('applied');
  expect(entriesOf(log.saga.journal)).toEqual([entry('started'), entry('failed')]);
});

test('S02: success against the timeout is settled by the order of the log', () => {
  const early = withOneStep({ timeoutMs: 1000 });
  early.log.nowMs += 999;
  early.log.conclude(early.token, 'succeeded');
  early.log.nowMs += 86_400_000;
  early.log.apply({ kind: 'expire', transactionId: 1 });
  expect(early.log.status(1)).toBe('committed');

  const late = withOneStep({ timeoutMs: 1000 });
  late.log.nowMs += 1000;
  expect(late.log.conclude(late.token, 'succeeded')).toBe('rolling-back');
});

test("past its timeout a saga takes a step's result, but no new step", () => {
  const { log, token } = withOneStep({ timeoutMs: 1000 });
  log.nowMs += 1000;
  expect(log.record(token, 1, entry('succeeded'))).toBe('applied');
  expect(log.record(token, 2, entry('started', 'b#1'))).toBe('ignored');
  expect(log.conclude(token, 'compensated')).toBe('rolled-back');
});

test('names and ids never run together, nor an id with a request key', () => {
  const log = new SagaDriver();
  const starts = [{}, { name: 'tripo', key: 'rder-17' }, { chosen: false }, {}];
  expect(starts.map((options) => log.apply(startCommand(options)).id)).toEqual([1, 2, 3, 1]);
  expect(log.begin({ requestKey: 'order-17' })).toBe(4);
});

test('a saga with the most steps can start no more, and can still be compensated', () => {
  const { log, token } = withOneStep();
  const many = (kind, length) => Array.from({ length }, (_, n) => entry(kind, `b#${n}`));
  expect(log.record(token, 1, ...many('started', JOURNAL_STEPS - 1))).toBe('applied');
  expect(log.record(token, JOURNAL_STEPS, entry('started', 'c#1'))).toBe('full');
  log.conclude(token, 'failed');
  expect(log.record(token, JOURNAL_STEPS, ...many('compensated', JOURNAL_STEPS))).toBe('applied');
});

test.each([
  ['retry', 'active'],
  ['rollback', 'rolling-back'],
  ['commit', 'committed'],
])(
  "after a restore a running saga is in doubt, and an operator's %s makes it %s",
  (action, status) => {
    const { log, token } = withOneStep({ timeoutMs: 1000 });
    log.apply({ kind: 'adopt', clusterId: 'ffffffffffffffff' });
    log.nowMs += 5000;
    log.claim('too soon');
    expect([log.status(1), log.saga.claimKey]).toEqual(['needs-attention', '']);

    log.operate(1, action);
    expect(log.record(token, 1, entry('succeeded'))).toBe('ignored');
    expect(log.status(1)).toBe(status);
  },
);

test("salvage takes a saga's steps from entries that may not have committed, but not its end", () => {
  const log = new SagaDriver();
  const salvage = new Salvage();
  for (const chunk of log.coordinator.snapshot()) salvage.addChunk(chunk);
  const held = { transactionId: 1, token: 7 };
  const commands = [
    startCommand(),
    { kind: 'claim-saga', transactionId: 1, claimKey: 'key', leastToken: 7 },
    { kind: 'record-saga', ...held, position: 0, entries: [entry('started')] },
    { kind: 'conclude-saga', ...held, conclusion: { kind: 'failed', result: Buffer.alloc(0) } },
    { kind: 'record-saga', ...held, position: 1, entries: [entry('compensated')] },
  ];
  salvage.applyUncertain(encodeBatch({ timeMs: log.nowMs, commands }));
  const { phase, saga } = loadSnapshot(salvage.snapshot()).transactions.get(1);
  expect([phase.kind, entriesOf(saga.journal)]).toEqual(['open', [entry('started')]]);
});

test('a snapshot of sagas, read late, and the entries after it give the same state as the log', () => {
  const step = fc.record({
    kind: fc.constantFrom(
      ...['start-saga', 'claim-saga', 'claim-saga', 'record-saga', 'record-saga', 'record-saga'],
      ...['conclude-saga', 'rollback', 'operate', 'forget-sagas'],
    ),
    pick: fc.nat(5),
    entryKind: fc.constantFrom('started', 'started', 'succeeded', 'failed', 'compensated'),
    ending: fc.constantFrom('succeeded', 'failed', 'compensated', 'stalled'),
    action: fc.constantFrom('rollback', 'retry', 'force', 'keep'),
    data: fc.uint8Array({ maxLength: 2 }).map((bytes) => Buffer.from(bytes)),
  });
  const run = (log, { kind, pick, entryKind, ending, action, data }) => {
    const live = [...log.coordinator.transactions.values()];
    const { id = 1, saga } = live[pick % live.length] ?? {};
    log.nowMs += 100;
    log.apply({
      ...startCommand({
        key: `${pick}`,
        chosen: pick < 3,
        timeoutMs: (pick % 2) * 2000,
        input: data,
      }),
      ...{ kind, transactionId: id, claimKey: `${pick}`, leastToken: 0, action },
      ...{ token: saga?.token ?? 0, position: saga?.journal.length ?? 0 },
      ...{ chosenBeforeMs: log.nowMs - 3000, othersBeforeMs: log.nowMs - 500 },
      entries: [entry(entryKind, 'a#1', data)],
      conclusion: { kind: ending, result: data, stall: { error: 'error', evidence: '{}' } },
    });
  };
  const contents = ({ coordinator }) => ({
    transactions: [...coordinator.transactions.values()],
    bytes: [coordinator.branchBytes, coordinator.sagas.endedBytes],
    ended: Array.from({ length: 20 }, (_, id) => coordinator.sagas.ended(id)),
  });
  const steps = fc.array(step, { maxLength: 60, size: 'max' });
  fc.assert(
    fc.property(steps, steps, (before, after) => {
      const log = new Driver();
      for (const one of before) run(log, one);
      const snapshot = log.coordinator.snapshot();
      const replica = Object.assign(new Driver(), { nowMs: log.nowMs });
      for (const one of after) run(log, one);
      replica.coordinator = loadSnapshot(snapshot);
      for (const one of after) run(replica, one);
      expect(contents(replica)).toEqual(contents(log));
    }),
    { numRuns: 200, seed: 1 },
  );
});
