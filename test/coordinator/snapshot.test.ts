import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeBatch, encodeBatch } from '../../src/coordinator/entry-codec.js';
import { pack } from '../../src/coordinator/packing.js';
import { Salvage } from '../../src/coordinator/salvage.js';
import { Driver, loadSnapshot, registerCommand } from './driver.js';

const step = fc.record({
  kind: fc.constantFrom(
    ...['begin', 'begin', 'register', 'register', 'register', 'report', 'commit', 'rollback'],
    ...['expire', 'finish-branch', 'finish-branch', 'stall-branch', 'operate'],
  ),
  pick: fc.nat(50),
  keys: fc.array(fc.constantFrom('a', 'b', 'c', 'é', '😀'), { maxLength: 3 }),
  releaseLocksOnCommit: fc.boolean(),
  mustReport: fc.boolean(),
  result: fc.constantFrom('prepared', 'failed', 'withdrawn'),
  action: fc.constantFrom('commit', 'rollback', 'retry', 'force', 'keep'),
  data: fc.uint8Array({ maxLength: 3 }).map((bytes) => Buffer.from(bytes)),
  elapsedMs: fc.nat(500),
});

function toCommand(coordinator, { kind, pick, keys, ...rest }) {
  const live = [...coordinator.transactions.values()];
  const { id = 1, branches = [] } = live[pick % live.length] ?? {};
  return {
    ...registerCommand(id, keys, rest),
    kind,
    name: 'name',
    timeoutMs: 10_000,
    requestKey: pick < 10 ? `key ${pick}` : '',
    branchId: branches[pick % branches.length]?.id ?? 1,
    stall: { error: 'error', evidence: '{}' },
  };
}

const asText = (chunks) => Buffer.concat([...chunks]).toString('base64');

function contents(coordinator) {
  return {
    transactions: [...coordinator.transactions.values()],
    locks: [...coordinator.locks.entries()].sort((a, b) => a.key.localeCompare(b.key)),
    branchBytes: coordinator.branchBytes,
    snapshot: asText(coordinator.snapshot()),
  };
}

test('R06: a snapshot and the entries after it give the same state as the whole log', () => {
  const steps = fc.array(step, { maxLength: 60, size: 'max' });
  fc.assert(
    fc.property(steps, steps, (before, after) => {
      const log = new Driver();
      const run = (one) => {
        log.nowMs += one.elapsedMs;
        const command = toCommand(log.coordinator, one);
        log.coordinator.apply(command, log.nowMs);
        return encodeBatch({ timeMs: log.nowMs, commands: [command] });
      };
      before.forEach(run);
      const expected = asText(log.coordinator.snapshot());
      const snapshot = log.coordinator.snapshot();
      const entries = after.map(run);

      const chunks = [...snapshot];
      expect(asText(chunks)).toBe(expected);
      const replica = loadSnapshot(chunks);
      for (const entry of entries) replica.applyBatch(decodeBatch(entry));
      expect(contents(replica)).toEqual(contents(log.coordinator));
    }),
    { numRuns: 200, seed: 1 },
  );
});

test('one huge branch is spread over small chunks', () => {
  const log = new Driver();
  const id = log.begin();
  const keys = Array.from({ length: 100_000 }, (_, index) => `account:${index}`);
  log.register(id, keys);
  const chunks = [...log.coordinator.snapshot()];
  expect(Math.max(...chunks.map((chunk) => chunk.length))).toBeLessThan(300_000);
  expect(loadSnapshot(chunks).transactions.get(id).branches[0].locks[0].keys).toEqual(keys);
});

test('data from a later release is refused, with the cure', () => {
  expect(() => decodeBatch(pack([2, 0, []]))).toThrow(/format 2.*Upgrade this node/);
  expect(() => decodeBatch(pack([1, 0, [], [[999]]]))).toThrow(/command \(999\).*Upgrade/);
  expect(() => loadSnapshot([pack([2, []])])).toThrow(/format 2.*Upgrade this node/);
});

/** A salvage of the log as it stands, and a way to go on with entries that may not have committed. */
function salvageOf(log) {
  const salvage = new Salvage();
  for (const chunk of log.coordinator.snapshot()) salvage.addChunk(chunk);
  const uncertain = (command) => {
    salvage.applyUncertain(encodeBatch({ timeMs: log.nowMs, commands: [command] }));
    return log.apply(command);
  };
  return { uncertain, restored: () => loadSnapshot(salvage.snapshot()) };
}

test('salvage takes locks from entries that may not have committed, but no decision or timeout', () => {
  const log = new Driver();
  const [committed, late] = [log.begin(), log.begin({ timeoutMs: 100 })];
  const { uncertain, restored } = salvageOf(log);
  log.nowMs += 1000;
  uncertain(registerCommand(committed, ['a']));
  uncertain({ kind: 'commit', transactionId: committed });
  uncertain({ kind: 'expire', transactionId: late });

  expect([committed, late].map((id) => restored().standing(id).status)).toEqual([
    'active',
    'active',
  ]);
  expect(restored().locks.holder('shop', 'a')).toBe(committed);
});

test('salvage keeps a branch that was handed a key by a commit that it ignores', () => {
  const log = new Driver();
  const [first, next] = [log.begin(), log.begin()];
  log.register(first, ['hot'], { releaseLocksOnCommit: true });
  const { uncertain, restored } = salvageOf(log);
  uncertain({ kind: 'commit', transactionId: first });
  const { id } = uncertain(registerCommand(next, ['hot', 'own']));

  expect(restored().transactions.get(next).branches).toMatchObject([{ id }]);
  expect(['hot', 'own'].map((key) => restored().locks.holder('shop', key))).toEqual([first, next]);
});

// Undo records, fence rows and XA branches are found by these ids.
test('salvage gives transactions and branches the ids that their callers were told', () => {
  const steps = fc.array(step, { maxLength: 30, size: 'max' });
  fc.assert(
    fc.property(steps, steps, (committedSteps, uncertainSteps) => {
      const log = new Driver();
      const next = (step) => {
        log.nowMs += step.elapsedMs;
        return toCommand(log.coordinator, step);
      };
      for (const step of committedSteps) log.apply(next(step));
      const { uncertain, restored } = salvageOf(log);
      const branchesOf = ({ transactions }) =>
        [...transactions.values()].flatMap(({ id, branches }) =>
          branches.map((branch) => `${id}/${branch.id}`),
        );
      const told = new Set(branchesOf(log.coordinator));
      for (const step of uncertainSteps) {
        uncertain(next(step));
        for (const branch of branchesOf(log.coordinator)) told.add(branch);
      }
      expect(new Set(branchesOf(restored()))).toEqual(told);
    }),
    { numRuns: 200, seed: 1 },
  );
});
