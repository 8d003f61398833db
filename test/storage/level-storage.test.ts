import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { Entry } from '../../src/raft/ports.js';
import { scratchFolder } from '../support/cli.js';
import {
  bytesFor,
  bytesUnder,
  chunksOf,
  commands,
  founded,
  hardState,
  installSnapshot,
  load,
  MEMBERS,
  open,
  stage,
  write,
} from './support.js';

const MIB = 1024 * 1024;

test('term, vote and entries of every kind survive a restart', async () => {
  const path = scratchFolder();
  const folder = await founded(path);
  const entries: Entry[] = [
    { index: 2, term: 2, kind: 'empty' },
    { index: 3, term: 2, kind: 'command', data: Buffer.alloc(0) },
    { index: 4, term: 2 ** 40, kind: 'members', members: MEMBERS },
    ...commands(5, 5, 2 ** 40, 100_000),
  ];
  await write(folder, { entries, hardState: hardState(2 ** 40, 'né 2', 3) });
  await folder.close();

  expect(await load(path)).toMatchObject({
    hardState: { term: 2 ** 40, votedFor: 'né 2', commitIndex: 3 },
    snapshot: { index: 1, term: 1, members: MEMBERS, chunkCount: 0 },
    entries,
  });
});

test('any run of appends, overwrites, snapshots and restarts leaves what a plain list would', async () => {
  const step = fc.oneof(
    fc.record({ kind: fc.constant('append'), back: fc.nat(4), count: fc.nat(5) }),
    fc.record({
      kind: fc.constant('snapshot'),
      ahead: fc.nat(8),
      discardLog: fc.boolean(),
      chunkCount: fc.nat(2),
      count: fc.nat(2),
    }),
    fc.record({ kind: fc.constant('restart') }),
  );
  const property = fc.asyncProperty(
    fc.array(step, { maxLength: 12, size: 'max' }),
    async (steps) => {
      const path = scratchFolder();
      let folder = await founded(path);
      let [snapshotIndex, log, chunks] = [1, [] as Entry[], [] as Buffer[]];
      for (const [number, next] of steps.entries()) {
        if (next.kind === 'restart') {
          await folder.close();
          folder = await open(path);
          expect(folder.takeStoredState().entries).toEqual(log);
        } else if (next.kind === 'append') {
          if (next.count > 0) log = log.slice(0, Math.max(0, log.length - next.back));
          const first = snapshotIndex + log.length + 1;
          const entries = commands(first, first + next.count - 1, number + 2);
          await write(folder, { entries });
          log.push(...entries);
        } else {
          snapshotIndex += next.ahead + 1;
          log = next.discardLog ? [] : log.slice(next.ahead + 1);
          chunks = Array.from({ length: next.chunkCount }, (_, n) => bytesFor(`${number}/${n}`, 9));
          const first = snapshotIndex + log.length + 1;
          const entries = commands(first, first + next.count - 1, number + 2);
          await installSnapshot(folder, snapshotIndex, chunks, { ...next, entries });
          log.push(...entries);
        }
      }
      await folder.close();
      expect(await load(path)).toMatchObject({
        snapshot: { index: snapshotIndex },
        entries: log,
        chunks,
      });
    },
  );
  await fc.assert(property, { numRuns: 30 });
});

test('an open snapshot stays readable after a newer one replaces it', async () => {
  const folder = await founded(scratchFolder());
  const [older, newer] = [[bytesFor('a', 50), bytesFor('b', 50)], [bytesFor('c', 50)]];
  await installSnapshot(folder, 5, older);
  const reader = folder.storage.openSnapshot();
  await installSnapshot(folder, 9, newer);
  await folder.storage.idle();

  expect(await chunksOf(folder, reader)).toEqual(older);
  expect(await chunksOf(folder)).toEqual(newer);
  await folder.close();
});

test('R06: a snapshot cut short by a restart is forgotten, and its space comes back', async () => {
  const path = scratchFolder();
  let folder = await founded(path);
  await installSnapshot(folder, 3, [bytesFor('kept', 10)], { entries: commands(4, 5) });
  await stage(folder, 7, [bytesFor('x', 3 * MIB), bytesFor('y', 3 * MIB)]);
  await folder.close();
  expect(bytesUnder(path)).toBeGreaterThan(6 * MIB);

  folder = await open(path);
  expect(folder.takeStoredState()).toMatchObject({
    snapshot: { index: 3 },
    entries: commands(4, 5),
  });
  expect(await chunksOf(folder)).toEqual([bytesFor('kept', 10)]);
  await folder.storage.idle();
  expect(bytesUnder(path)).toBeLessThan(MIB);
  await folder.close();
});

test('chunks discarded while they are being written are deleted all the same', async () => {
  const path = scratchFolder();
  const folder = await founded(path);
  const staging = stage(folder, 7, [bytesFor('x', 6 * MIB), bytesFor('y', 6 * MIB)]);
  folder.storage.discardStaged(7);
  await staging;
  await folder.storage.idle();
  expect(bytesUnder(path)).toBeLessThan(MIB);
  await folder.close();
});

test('disk use follows the live state, not the history', async () => {
  const path = scratchFolder();
  const folder = await founded(path);
  const sizes: number[] = [];
  for (let last = 1; last < 800; last += 100) {
    for (let first = last + 1; first <= last + 100; first += 20) {
      await write(folder, { entries: commands(first, first + 19, 1, 100_000) });
    }
    await installSnapshot(folder, last + 100, [bytesFor(`${last}`, MIB)]);
    await folder.storage.idle();
    sizes.push(bytesUnder(path));
  }
  await folder.close();
  // Each round writes 11 MB, of which 1 MB stays alive.
  expect(Math.max(...sizes)).toBeLessThan(3 * MIB);
});

test('entries that leave a gap in the log are a bug, not a write', async () => {
  const folder = await founded(scratchFolder());
  await expect(write(folder, { entries: commands(3, 3) })).rejects.toThrow('Broken invariant');
  await folder.close();
});
