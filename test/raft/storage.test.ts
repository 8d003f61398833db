import { expect, test } from 'vitest';
import type { Append } from '../../src/raft/messages.js';
import { EAGER_SNAPSHOTS, ScriptedCluster, ledByA, numbered } from './scripted-cluster.js';

test('a follower acknowledges nothing that its disk has not synced', () => {
  const cluster = ledByA();
  cluster.crash('c');
  cluster.disk('b').hold();
  cluster.propose('a', 'x');
  cluster.run(1000);
  expect(cluster.values('a')).toEqual([]);

  cluster.disk('b').release();
  expect(cluster.converge(['a', 'b'])).toEqual(['x']);
});

test('the leader sends while it writes, and counts itself only once it has synced', () => {
  const cluster = ledByA();
  cluster.crash('c');
  cluster.disk('a').hold();
  cluster.propose('a', 'x');
  cluster.run(1000);
  expect(cluster.disk('b').last.index).toBe(3);
  expect(cluster.values('a')).toEqual([]);

  cluster.disk('a').release();
  expect(cluster.values('a')).toEqual(['x']);
});

test("the followers' disks can commit without the leader's, up to the limit on uncommitted bytes", () => {
  const cluster = ledByA({ settings: { maxUncommittedBytes: 1000 } });
  cluster.disk('a').hold();
  cluster.commit('a', ...numbered('v', 8));
  expect(cluster.replica('a').canPropose).toBe(false);

  cluster.restart('a');
  expect(cluster.converge()).toEqual(numbered('v', 8));
});

test('all that arrives during one write shares the next', () => {
  const cluster = ledByA();
  const disk = cluster.disk('a');
  const writesBefore = disk.writeCount;
  disk.hold();
  cluster.commit('a', ...numbered('v', 20));
  disk.release();
  cluster.run(10);
  expect(disk.writeCount - writesBefore).toBe(2);
  expect(disk.last.index).toBe(22);
});

test('when entry A is replaced by B and then by A again, the first write does not vouch for A', () => {
  const cluster = new ScriptedCluster({ nodes: 'abcde' });
  cluster.isolate('e');
  cluster.run(10);
  const append = (from: string, term: number, entryTerm: number): Append => ({
    kind: 'append',
    from,
    term,
    previous: { index: 1, term: 1 },
    entries: [{ kind: 'empty', index: 2, term: entryTerm }],
    commitIndex: 1,
  });
  const acknowledged = () =>
    cluster.sent({ kind: 'append-accepted', from: 'e' }).filter((reply) => reply.matchIndex === 2);
  const disk = cluster.disk('e');
  const finishOneWrite = () => {
    cluster.run(10);
    disk.releaseOne();
  };
  disk.hold();
  cluster.deliver('e', append('a', 7, 7));
  cluster.deliver('e', append('b', 8, 8));
  finishOneWrite();
  cluster.deliver('e', append('c', 9, 7));

  finishOneWrite();
  expect(disk.last).toMatchObject({ index: 2, term: 8 });
  expect(acknowledged()).toEqual([]);
  finishOneWrite();
  expect(disk.last).toMatchObject({ index: 2, term: 7 });
  expect(acknowledged()).toMatchObject([{ term: 9 }]);
});

test('entries that are already stored are acknowledged in a new term only once the term is', () => {
  const cluster = new ScriptedCluster({ logs: { c: [2] } });
  cluster.isolate('c');
  cluster.run(10);
  cluster.disk('c').hold();
  const previous = { index: 2, term: 2 };
  cluster.deliver('c', {
    kind: 'append',
    from: 'a',
    term: 9,
    previous,
    entries: [],
    commitIndex: 1,
  });
  cluster.run(10);
  expect(cluster.sent({ kind: 'append-accepted', from: 'c' })).toEqual([]);

  cluster.disk('c').release();
  expect(cluster.sent({ kind: 'append-accepted', from: 'c' })).toMatchObject([{ matchIndex: 2 }]);
});

test.each([
  { how: 'from the log alone', settings: {}, snapshotted: false },
  { how: 'from a snapshot and the log', settings: EAGER_SNAPSHOTS, snapshotted: true },
])('a restart $how keeps term, vote and members, and skips nothing', (scenario) => {
  const cluster = ledByA({ settings: scenario.settings });
  cluster.add('a', 'd');
  cluster.commit('a', ...numbered('v', 20));
  cluster.converge();
  const { term } = cluster.replica('b');
  for (const id of 'abcd') cluster.crash(id);

  cluster.restart('b');
  expect(cluster.replica('b').status().snapshotIndex > 1).toBe(scenario.snapshotted);
  expect(cluster.replica('b').term).toBe(term);
  expect(cluster.disk('b').hardState.votedFor).toBe('a');
  expect(cluster.roster('b')).toBe('a b c d');
  for (const id of 'acd') cluster.restart(id);
  expect(cluster.converge()).toEqual(numbered('v', 20));
});

test('a crash of every node loses the unsynced tail and nothing that was committed', () => {
  const cluster = ledByA();
  cluster.commit('a', 'kept');
  cluster.run(10);
  for (const id of 'abc') cluster.disk(id).hold();
  cluster.propose('a', 'torn');
  cluster.run(10);
  for (const id of 'abc') cluster.crash(id);
  for (const id of 'abc') cluster.restart(id);
  expect(cluster.converge()).toEqual(['kept']);
});

test('a node whose disk has lost acknowledged entries stops, and says how to recover', () => {
  const cluster = ledByA();
  const oldCopy = cluster.disk('c').read();
  cluster.commit('a', 'x', 'y');
  cluster.converge();
  cluster.crash('c');
  Object.assign(cluster.disk('c'), oldCopy);

  cluster.start('c');
  expect(() => cluster.run(200)).toThrow(/old copy or has lost writes.*empty data folder/);
});

test('a node with an empty disk never campaigns, and gets a vote only by being added', () => {
  const cluster = ledByA();
  cluster.commit('a', 'x');
  cluster.crash('c');
  cluster.start(cluster.addMachine('d').id);
  cluster.run(5000);
  expect(cluster.sent({ from: 'd' })).toEqual([]);

  cluster.resultOf(cluster.remove('a', 'c'));
  cluster.add('a', 'd');
  cluster.until(() => cluster.roster('d') === 'a b d');
  expect(cluster.converge([...'abd'])).toEqual(['x']);
});

test('a single node whose sync never returns commits nothing', () => {
  const cluster = ledByA({ nodes: 'a' });
  cluster.disk('a').hold();
  cluster.propose('a', 'x');
  cluster.run(10_000);
  expect(cluster.values('a')).toEqual([]);
});

test('a leader whose disk hangs hands over to a node whose disk works', () => {
  const cluster = ledByA();
  cluster.disk('a').hold();
  cluster.commit('a', 'x');
  cluster.run(4000);
  expect(cluster.leaderId()).toBe('a');

  cluster.commit(cluster.awaitLeader(['b', 'c']), 'y');
  expect(cluster.node('a').warnings).toEqual([expect.stringContaining('disk')]);
  cluster.disk('a').release();
  expect(cluster.converge()).toEqual(['x', 'y']);
});
