import fc from 'fast-check';
import { expect, test } from 'vitest';
import { HashIndex } from '../../src/coordinator/hash-index.js';
import { LockTable, type LockGroup } from '../../src/coordinator/lock-table.js';

const group = (scope: string, count: number, from = 0): LockGroup[] => [
  { scope, keys: Array.from({ length: count }, (_, n) => `key:${from + n}`) },
];

test('the table agrees with a list of the branches that were granted', () => {
  const locks = fc.array(
    fc.record({
      scope: fc.constantFrom('a', 'b', ''),
      keys: fc.array(fc.constantFrom('', '1', '2', '3', 'é', '😀'), { maxLength: 4 }),
    }),
    { maxLength: 3 },
  );
  const step = fc.oneof(fc.record({ id: fc.constantFrom(1, 2, 2 ** 52), locks }), fc.nat());
  const flat = (id: number, groups: LockGroup[]) =>
    groups.flatMap(({ scope, keys }) => keys.map((key) => [`${scope}/${key}`, id] as const));

  fc.assert(
    fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
      const table = new LockTable();
      const granted: { id: number; locks: LockGroup[] }[] = [];
      let held = new Map<string, number>();
      for (const next of steps) {
        if (typeof next === 'number') {
          const [branch] = granted.splice(next % granted.length, 1);
          if (branch) table.release(branch.id, branch.locks);
        } else {
          const free = flat(next.id, next.locks).every(([at, id]) => (held.get(at) ?? id) === id);
          expect(table.acquire(next.id, next.locks)).toBe(free);
          if (free) granted.push(next);
        }
        held = new Map(granted.flatMap(({ id, locks }) => flat(id, locks)));
        const listed = [...table.entries()];
        expect([table.size, listed.length]).toEqual([held.size, held.size]);
        for (const { scope, key, transactionId } of listed) {
          const id = held.get(`${scope}/${key}`);
          expect([transactionId, table.holder(scope, key)]).toEqual([id, id]);
        }
      }
    }),
    { numRuns: 50 },
  );
});

test('the index finds every entry among equal and neighbouring hashes, around its end', () => {
  const step = fc.record({ entry: fc.nat(30), hash: fc.integer({ min: -4, max: 4 }) });
  fc.assert(
    fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
      const index = new HashIndex();
      const hashes = new Map<number, number>();
      const slotOf = (entry: number, hash: number) => {
        let slot = index.first(hash);
        while (![entry, -1].includes(index.entryAt(slot))) slot = index.next(hash, slot);
        return slot;
      };
      for (const { entry, hash } of steps) {
        const known = hashes.get(entry);
        if (known === undefined) index.fill(slotOf(entry, hash), hash, entry);
        else index.clear(slotOf(entry, known));
        if (!hashes.delete(entry)) hashes.set(entry, hash);
        if ([...hashes].some(([one, at]) => index.entryAt(slotOf(one, at)) !== one)) return false;
      }
      return index.size === hashes.size;
    }),
  );
});

// Among so many 32-bit hashes, about ten pairs are equal.
test('300,000 keys keep their own holders as the table grows, and as it shrinks again', () => {
  const table = new LockTable();
  const branches = Array.from({ length: 300 }, (_, id) => group(`s${id % 2}`, 1000, id * 1000));
  const holdsAll = (id: number) =>
    branches[id][0].keys.every((key) => table.holder(`s${id % 2}`, key) === id);
  expect(branches.every((locks, id) => table.acquire(id, locks))).toBe(true);
  expect(table.size).toBe(300_000);
  expect(branches.every((_, id) => holdsAll(id))).toBe(true);

  for (let id = 1; id < 299; id++) table.release(id, branches[id]);
  expect([table.size, holdsAll(0), holdsAll(299)]).toEqual([2000, true, true]);
  expect(table.holder('s1', 'key:1000')).toBeUndefined();
});

test('a listing gives each lasting lock once, while others come and go', () => {
  const table = new LockTable();
  table.acquire(1, group('passing', 5000));
  table.acquire(2, group('lasting', 100));
  const listing = table.entries();
  listing.next();
  table.release(1, group('passing', 5000));
  table.acquire(3, group('passing', 10));
  const lasting = [...listing].filter(({ scope }) => scope === 'lasting');
  expect(lasting.map(({ key }) => key)).toEqual(group('lasting', 100)[0].keys);
});

test('only its holder can release a key', () => {
  const table = new LockTable();
  table.acquire(1, group('a', 1));
  expect(() => table.release(2, group('a', 1))).toThrow('only its holder');
  expect(() => table.release(1, group('a', 1, 1))).toThrow('only its holder');
  expect(table.holder('a', 'key:0')).toBe(1);
});
