import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import type { SnapshotChunk } from '../../src/raft/messages.js';
import { corrupt } from '../simulator/world/network.js';
import {
  EAGER_SNAPSHOTS,
  type Script,
  ScriptedCluster,
  ledByA,
  numbered,
} from './scripted-cluster.js';

const VALUES = numbered('v', 30);

/** `c` is down, and the entries that it lacks are compacted into 15 chunks. */
function withCFarBehind(script: Script = {}): ScriptedCluster {
  const cluster = ledByA({ settings: { logTailBytes: 1, maxInflightAppends: 2 }, ...script });
  cluster.crash('c');
  cluster.commit('a', ...VALUES);
  cluster.resultOf(cluster.snapshot('a'));
  return cluster;
}

function trapChunksFrom(cluster: ScriptedCluster, position: number) {
  return cluster.network.trap(
    ({ message }) => message.kind === 'snapshot-chunk' && message.position >= position,
  );
}

test('a follower that needs compacted entries gets a snapshot, and then the rest unprompted', () => {
  const cluster = withCFarBehind();
  cluster.commit('a', 'after');
  cluster.start('c');
  expect(cluster.converge()).toEqual([...VALUES, 'after']);
  expect(cluster.sent({ kind: 'snapshot-chunk' })).toHaveLength(15);

  cluster.run(10);
  expect(cluster.disk('c').read()).toMatchObject({
    snapshot: { index: 32 },
    entries: [{ index: 33 }],
  });
  for (const id of 'abc') expect(cluster.disk(id).loans).toBe(0);
});

test('a follower that lags by less than the tail of the log needs no snapshot', () => {
  const cluster = withCFarBehind({ settings: { logTailBytes: 10_000 } });
  cluster.start('c');
  expect(cluster.converge()).toEqual(VALUES);
  expect(cluster.sent({ kind: 'snapshot-offer' })).toEqual([]);
});

test("a dead follower does not grow the leader's memory or its disk", () => {
  const cluster = ledByA({ settings: { snapshotAfterBytes: 5000, logTailBytes: 1000 } });
  cluster.crash('c');
  for (const value of numbered('v', 300)) {
    cluster.commit('a', value);
    expect(cluster.replica('a').status().logBytes).toBeLessThan(20_000);
  }
  expect(cluster.disk('a').entries.length).toBeLessThan(150);
});

test('the larger the state, the more log it takes to cause a snapshot', () => {
  const cluster = ledByA({ nodes: 'a', settings: EAGER_SNAPSHOTS });
  cluster.commit('a', 'v'.repeat(10_000));
  cluster.run(10);
  cluster.commit('a', ...numbered('small', 50));
  expect(cluster.replica('a').status().snapshotIndex).toBe(3);
  cluster.commit('a', ...numbered('more', 100));
  expect(cluster.replica('a').status().snapshotIndex).toBeGreaterThan(53);
});

test('entries are committed while a snapshot is taken, and stay out of it', () => {
  const cluster = ledByA({ nodes: 'a' });
  cluster.commit('a', ...VALUES);
  const snapshot = cluster.snapshot('a');
  cluster.commit('a', 'during');
  expect(snapshot.result).toBeUndefined();

  cluster.resultOf(snapshot);
  expect(cluster.disk('a').snapshot).toMatchObject({ index: 32, chunkCount: 15 });
  cluster.restart('a');
  expect(cluster.converge()).toEqual([...VALUES, 'during']);
});

test('a snapshot at or below the commit index is ignored', () => {
  const cluster = withCFarBehind();
  cluster.start('c');
  cluster.commit('a', 'after');
  cluster.converge();
  const transfer = [
    ...cluster.sent({ kind: 'snapshot-offer' }),
    ...cluster.sent({ kind: 'snapshot-chunk' }),
  ];

  for (const message of transfer) cluster.deliver('c', message);
  cluster.run(50);
  expect(cluster.values('c')).toEqual([...VALUES, 'after']);
  expect(cluster.disk('c').loans).toBe(0);
});

test('a snapshot whose last entry is in the log commits it, and the entries after it are kept', () => {
  const cluster = new ScriptedCluster({ logs: { a: [2, 2, 2], b: [2, 2, 2], c: [2, 2, 2] } });
  cluster.isolate('c');
  const { term, members } = cluster.elect('a').replica('a');
  const snapshot = { index: 3, term: 2, members, chunkCount: 1 };
  cluster.deliver('c', { kind: 'snapshot-offer', from: 'a', term, snapshot });
  cluster.run(10);
  expect(cluster.values('c')).toEqual(['2@2', '3@2']);
  expect(cluster.disk('c').last.index).toBe(4);
  expect(cluster.sent({ kind: 'append-accepted', from: 'c' })).toMatchObject([{ matchIndex: 3 }]);
});

test('a snapshot that conflicts with a longer log replaces all of it, once', () => {
  const cluster = ledByA({ settings: { logTailBytes: 1 } });
  cluster.isolate('a');
  cluster.propose('a', ...numbered('doomed', 50));
  cluster.elect('b').commit('b', 'x', 'y');
  cluster.resultOf(cluster.snapshot('b'));

  cluster.network.heal();
  expect(cluster.converge()).toEqual(['x', 'y']);
  cluster.run(3000);
  expect(cluster.disk('a').entries).toEqual([]);
  expect(cluster.sent({ kind: 'snapshot-offer' })).toHaveLength(1);
});

test('an old append that arrives after a snapshot rewinds nothing', () => {
  const cluster = withCFarBehind();
  const oldAppends = cluster.sent({ kind: 'append', to: 'b' });
  cluster.start('c');
  cluster.converge();
  cluster.run(10);
  const stored = cluster.disk('c').read();

  for (const append of oldAppends) cluster.deliver('c', append);
  cluster.run(10);
  expect(cluster.disk('c').read()).toEqual(stored);
  cluster.commit('a', 'after');
  expect(cluster.converge()).toEqual([...VALUES, 'after']);
});

test('only a few chunks are sent ahead, and after a loss the transfer goes on where it stopped', () => {
  const cluster = withCFarBehind();
  const lost = trapChunksFrom(cluster, 6);
  cluster.start('c');
  cluster.run(400);
  expect(lost.packets).toHaveLength(4);
  expect(cluster.values('c')).toEqual([]);

  lost.lift();
  cluster.forgetSent();
  expect(cluster.converge()).toEqual(VALUES);
  expect(cluster.sent({ kind: 'snapshot-chunk' })[0]?.position).toBe(6);
});

test.each(['a', 'c'])('a transfer cut short by a crash of %s is made again', (victim) => {
  const cluster = withCFarBehind();
  cluster.resultOf(cluster.snapshot('b'));
  const rest = trapChunksFrom(cluster, 6);
  cluster.start('c');
  cluster.until(() => rest.packets.length > 0);
  cluster.restart(victim);
  rest.lift();

  expect(cluster.converge()).toEqual(VALUES);
  cluster.run(10);
  for (const id of 'abc') expect(cluster.disk(id).loans).toBe(0);
});

test('the leader closes the snapshot of a follower that has gone silent', () => {
  const cluster = withCFarBehind();
  cluster.start('c');
  cluster.until(() => cluster.disk('c').loans === 1);
  cluster.crash('c');
  expect(cluster.disk('a').loans).toBe(1);
  cluster.run(1100);
  expect(cluster.disk('a').loans).toBe(0);
});

test.each([
  { fault: 'fails its checksum', spoil: corrupt },
  {
    fault: 'is not valid JSON',
    spoil: (chunk: SnapshotChunk) => ({ ...chunk, data: Buffer.from('?'), checksum: crc32('?') }),
  },
])('a snapshot with a chunk that $fault is discarded and fetched again', ({ fault, spoil }) => {
  const cluster = withCFarBehind();
  const rest = trapChunksFrom(cluster, 6);
  cluster.start('c');
  cluster.until(() => rest.packets.length > 0);
  cluster.deliver('c', spoil(rest.packets[0]!.message as SnapshotChunk));
  expect(cluster.disk('c').loans).toBe(0);
  expect(cluster.node('c').warnings).toEqual([expect.stringContaining(fault)]);

  rest.release();
  expect(cluster.converge()).toEqual(VALUES);
});

test('a snapshot that is out of date when it arrives is followed by a newer one', () => {
  const cluster = withCFarBehind();
  const rest = trapChunksFrom(cluster, 6);
  cluster.start('c');
  cluster.until(() => rest.packets.length > 0);
  cluster.commit('a', 'x', 'y');
  cluster.resultOf(cluster.snapshot('a'));

  rest.release();
  expect(cluster.converge()).toEqual([...VALUES, 'x', 'y']);
  const offers = cluster.sent({ kind: 'snapshot-offer' });
  expect(offers.map(({ snapshot }) => snapshot.index)).toEqual([32, 34]);
});

test('a snapshot carries learners and attributes exactly', () => {
  const cluster = withCFarBehind();
  cluster.trap({ to: 'd' });
  cluster.resultOf(cluster.add('a', 'd'));
  cluster.resultOf(cluster.update('a', 'b', 'elsewhere:1'));
  cluster.resultOf(cluster.snapshot('a'));
  cluster.start('c');
  cluster.converge([...'abc']);
  cluster.run(10);

  cluster.restart('c');
  expect(cluster.roster('c')).toBe('a b c (d)');
  expect(cluster.replica('c').members).toEqual(cluster.replica('a').members);
});

test.each([
  { finds: 'the old state', keepUnsynced: false, values: [] },
  { finds: 'the new state', keepUnsynced: true, values: VALUES },
])('a crash while a snapshot is installed finds $finds whole', ({ keepUnsynced, values }) => {
  const cluster = withCFarBehind();
  cluster.disk('c').hold();
  cluster.start('c');
  cluster.until(() => cluster.values('c').length > 0);
  cluster.run(10);
  expect(cluster.replica('a').status().peers[1]).toMatchObject({ matchIndex: 2 });

  cluster.crash('c', { keepUnsynced });
  cluster.restart('c');
  expect(cluster.values('c')).toEqual(values);
  expect(cluster.converge()).toEqual(VALUES);
});

test('a crash at any moment of taking a snapshot loses nothing', () => {
  for (let delayMs = 0; delayMs < 20; delayMs++) {
    for (const keepUnsynced of [false, true]) {
      const cluster = ledByA({ nodes: 'a' });
      cluster.commit('a', ...VALUES);
      cluster.snapshot('a');
      cluster.run(delayMs);
      cluster.crash('a', { keepUnsynced });
      cluster.restart('a');
      expect(cluster.converge()).toEqual(VALUES);
    }
  }
});
