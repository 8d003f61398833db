import { expect, test } from 'vitest';
import { ScriptedCluster, ledByA, numbered } from './scripted-cluster.js';

test.each(['a', 'abc'])("in %s, a read waits for the leader's first commit", (nodes) => {
  const cluster = new ScriptedCluster({ nodes, logs: { a: [2], b: [2] } });
  cluster.winElection('a');
  for (const id of nodes) cluster.disk(id).hold();
  const read = cluster.read('a');
  cluster.run(500);
  expect(read.result).toBeUndefined();

  for (const id of nodes) cluster.disk(id).release();
  expect(cluster.resultOf(read)).toEqual(['2@2']);
});

test('a follower refuses to read', () => {
  const cluster = ledByA();
  expect(cluster.resultOf(cluster.read('b'))).toBe('refused');
});

test('a leader that was paused and replaced confirms no read', () => {
  const cluster = ledByA();
  cluster.life('a').process.pause();
  cluster.isolate('a');
  cluster.elect('b').commit('b', 'x');

  cluster.life('a').process.resume();
  expect(cluster.replica('a').serving).toBe(true);
  expect(cluster.resultOf(cluster.read('a'))).toBe('refused');
});

test('a read waits until a long backlog is applied', () => {
  const cluster = ledByA({ nodes: 'a', settings: { applySliceBytes: 1 } });
  cluster.propose('a', ...numbered('v', 50));
  cluster.until(() => cluster.values('a').length > 0);
  expect(cluster.resultOf(cluster.read('a'))).toHaveLength(50);
});

test('old heartbeat replies confirm no later read', () => {
  const cluster = ledByA();
  const oldReplies = cluster.trap({ kind: 'heartbeat-reply' });
  const first = cluster.read('a');
  cluster.run(10);
  cluster.isolate('a');
  const second = cluster.read('a');

  oldReplies.release();
  oldReplies.release();
  expect(cluster.resultOf(first)).toEqual([]);
  expect(cluster.resultOf(second)).toBe('refused');
});

test('the reads of one turn share one heartbeat round and write nothing', () => {
  const cluster = ledByA();
  cluster.resultOf(cluster.read('a'));
  const { writeCount } = cluster.disk('a');
  cluster.forgetSent();
  const reads = numbered('read', 100).map(() => cluster.read('a'));
  for (const read of reads) expect(cluster.resultOf(read)).toEqual([]);
  expect(cluster.sent({ to: 'b' })).toHaveLength(1);
  expect(cluster.disk('a').writeCount).toBe(writeCount);
});

test('a deposed leader is told so before another entry is applied where its proposal stood', () => {
  const cluster = ledByA();
  const toOldLeader = cluster.trap({ to: 'a' });
  cluster.network.cutOneWay(['a'], ['b', 'c']);
  cluster.propose('a', 'lost', 'also lost');
  cluster.run(10);
  cluster.life('a').process.pause();
  cluster.elect('b').commit('b', 'theirs');
  cluster.life('a').process.resume();

  toOldLeader.lift();
  cluster.network.heal();
  expect(cluster.converge()).toEqual(['theirs']);
  expect(cluster.node('a').history.join()).toMatch(/,serving(,not serving)+,theirs$/);
});

test('a proposal that was pending when leadership was lost may still commit', () => {
  const cluster = ledByA();
  cluster.network.cutOneWay(['b', 'c'], ['a']);
  cluster.propose('a', 'x');
  cluster.until(() => !cluster.replica('a').serving);
  expect(cluster.values('a')).toEqual([]);

  cluster.network.heal();
  expect(cluster.converge()).toEqual(['x']);
});
