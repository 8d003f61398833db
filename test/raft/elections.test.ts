import { expect, test } from 'vitest';
import { CALM } from '../simulator/world/network.js';
import { ScriptedCluster, ledByA } from './scripted-cluster.js';

const SEEDS = Array.from({ length: 30 }, (_, position) => position + 1);

test('a single voter elects itself without waiting for a timeout', () => {
  const cluster = new ScriptedCluster({ nodes: 'a' });
  expect(cluster.until(() => cluster.replica('a').serving)).toBeLessThan(10);
  cluster.commit('a', 'x');
  expect(cluster.disk('a').entries.at(-1)).toMatchObject({ kind: 'command' });
});

test('a new cluster has a leader before any election timeout', () => {
  const cluster = new ScriptedCluster();
  cluster.awaitLeader();
  expect(cluster.clock.nowMs).toBeLessThan(100);
});

test('a leader that hears of a higher term adopts it and follows', () => {
  const cluster = ledByA();
  cluster.life('a').process.pause();
  const successor = cluster.awaitLeader(['b', 'c']);

  cluster.life('a').process.resume();
  cluster.run(200);
  expect(cluster.replica('a').status()).toMatchObject({
    role: 'follower',
    leaderId: successor,
    term: cluster.replica(successor).term,
  });
});

test('messages of a lower term change nothing', () => {
  const cluster = ledByA();
  const late = cluster.trap({ from: 'a' });
  cluster.propose('a', 'stale');
  cluster.elect('b');
  const before = cluster.replica('c').status();

  late.release();
  cluster.run(0);
  expect(late.packets.some(({ message }) => message.kind === 'append')).toBe(true);
  expect(cluster.replica('c').status()).toEqual(before);
});

test('a vote is on disk before its reply leaves, and is not given again after a restart', () => {
  const cluster = new ScriptedCluster();
  cluster.isolate('c');
  cluster.run(10);
  const request = { kind: 'vote', term: 9, last: { index: 5, term: 5 }, transfer: false } as const;
  cluster.disk('c').hold();
  cluster.deliver('c', { ...request, from: 'a' });
  cluster.run(50);
  expect(cluster.sent({ kind: 'vote-reply', from: 'c' })).toEqual([]);

  cluster.disk('c').release();
  cluster.restart('c');
  cluster.deliver('c', { ...request, from: 'b' });
  expect(cluster.sent({ kind: 'vote-reply', from: 'c', to: 'a' })).toMatchObject([
    { granted: true },
  ]);
  expect(cluster.sent({ kind: 'vote-reply', from: 'c', to: 'b' })).toMatchObject([
    { granted: false },
  ]);
});

test.each([
  { log: 'an older last term, however long', last: { index: 9, term: 1 }, granted: false },
  { log: 'the same last term but shorter', last: { index: 2, term: 2 }, granted: false },
  { log: 'the same last entry', last: { index: 3, term: 2 }, granted: true },
  { log: 'a newer last term, however short', last: { index: 2, term: 3 }, granted: true },
])('a candidate with $log gets vote and pre-vote: $granted', ({ last, granted }) => {
  const cluster = new ScriptedCluster({ logs: { c: [2, 2] } });
  cluster.isolate('c');
  cluster.run(10);
  cluster.deliver('c', { kind: 'pre-vote', from: 'a', term: 9, last });
  cluster.deliver('c', { kind: 'vote', from: 'a', term: 9, last, transfer: false });
  cluster.run(10);
  expect(cluster.sent({ kind: 'pre-vote-reply', from: 'c' })).toMatchObject([{ granted }]);
  expect(cluster.sent({ kind: 'vote-reply', from: 'c' })).toMatchObject([{ granted }]);
});

test('after a split vote, fresh random timeouts produce a leader', () => {
  for (const seed of SEEDS) {
    const cluster = ledByA({ seed });
    const { term } = cluster.replica('a');
    cluster.crash('a');
    for (const id of 'bc') cluster.deliver(id, { kind: 'campaign-now', from: 'a', term });
    cluster.run(50);
    expect([cluster.replica('b').role, cluster.replica('c').role]).toEqual([
      'candidate',
      'candidate',
    ]);
    expect(cluster.until(() => cluster.leaderId() !== undefined)).toBeLessThan(500);
  }
});

test('a candidate asks for no vote until its own is on disk, and drops it if it has lost by then', () => {
  const cluster = ledByA();
  cluster.crash('a');
  cluster.disk('c').hold();
  cluster.deliver('c', { kind: 'campaign-now', from: 'a', term: cluster.replica('c').term });
  cluster.run(50);
  const { term } = cluster.replica('c');
  cluster.deliver('c', { kind: 'heartbeat', from: 'b', term, commitIndex: 0, round: 1 });

  cluster.disk('c').release();
  cluster.run(50);
  expect(cluster.replica('c').role).toBe('follower');
  expect(cluster.sent({ kind: 'vote', from: 'c' })).toEqual([]);
});

test('votes from an earlier campaign do not count in a later one', () => {
  const cluster = new ScriptedCluster();
  const replies = cluster.trap({ kind: 'vote-reply' });
  cluster.trap({ kind: 'pre-vote', from: 'b' }, { kind: 'pre-vote', from: 'c' });
  cluster.until(() => cluster.replica('a').term === 3);

  for (const { message } of replies.packets) cluster.deliver('a', message);
  expect(replies.packets[0]?.message).toMatchObject({ term: 2, granted: true });
  expect(cluster.replica('a').role).toBe('candidate');
});

test('a node that was cut off returns without disturbing the leader', () => {
  const cluster = ledByA();
  const { term } = cluster.replica('a');
  cluster.isolate('c');
  cluster.run(10_000);
  expect(cluster.replica('c').status()).toMatchObject({ role: 'pre-candidate', term });

  cluster.network.heal();
  cluster.commit('a', 'x');
  expect(cluster.converge()).toEqual(['x']);
  expect(cluster.replica('a').status()).toMatchObject({ role: 'leader', term });
});

test('followers of a live leader give no support to a node that cannot reach it', () => {
  const cluster = ledByA();
  const { term, lastIndex } = cluster.replica('a').status();
  cluster.network.cut(['a'], ['c']);
  cluster.run(10_000);
  const last = { index: lastIndex, term };
  cluster.deliver('b', { kind: 'vote', from: 'c', term: term + 1, last, transfer: false });

  expect(cluster.sent({ kind: 'pre-vote', from: 'c', to: 'b' }).length).toBeGreaterThan(10);
  expect(cluster.replica('b').status()).toMatchObject({ leaderId: 'a', term });
  expect(cluster.replica('a').serving).toBe(true);
});

test('a leader that can send but not receive steps down, and frees its followers to vote', () => {
  const cluster = ledByA();
  cluster.network.cutOneWay(['b', 'c'], ['a']);
  expect(cluster.until(() => cluster.replica('a').role !== 'leader')).toBeLessThan(1600);
  cluster.commit(cluster.awaitLeader(['b', 'c']), 'x');
  expect(cluster.converge(['b', 'c'])).toEqual(['x']);
});

test('a leader that reaches only a minority gives way to a node that reaches a majority', () => {
  const cluster = ledByA({ nodes: 'abcde' });
  cluster.crash('e');
  cluster.network.cut(['a'], ['c', 'd']);
  cluster.commit(cluster.awaitLeader(['b', 'c', 'd']), 'x');
  expect(cluster.replica('a').role).not.toBe('leader');
});

test('a node stuck with a higher term and an older log rejoins', () => {
  const cluster = ledByA();
  cluster.isolate('c');
  cluster.deliver('c', { kind: 'campaign-now', from: 'a', term: cluster.replica('a').term });
  cluster.commit('a', 'x');
  expect(cluster.replica('c').term).toBeGreaterThan(cluster.replica('a').term);

  cluster.network.heal();
  expect(cluster.converge()).toEqual(['x']);
  expect(cluster.leaderId()).not.toBe('c');
});

test.each(['abc', 'abcde'])('a killed leader of %s is replaced within 200 ms', (nodes) => {
  for (const seed of SEEDS) {
    const cluster = ledByA({ nodes, seed });
    // The first in turn to campaign cannot always win.
    if (seed % 2 === 0) cluster.network.cut(['a'], ['b']);
    cluster.commit('a', 'x');
    cluster.run(10);
    cluster.network.weather = { ...CALM, delayMs: () => cluster.random.between(1, 10) };
    cluster.crash('a', { noticed: true });
    const crashedAtMs = cluster.clock.nowMs;
    expect(cluster.values(cluster.awaitLeader())).toEqual(['x']);
    expect(cluster.clock.nowMs - crashedAtMs).toBeLessThan(200);
  }
});

test.each([
  ['is first in turn, and was refused by a node that had not noticed yet', 'b', 'c', 90],
  ['is second in turn', 'c', 'b', 40],
])('the only node that can win does not wait when it %s', (_, ahead, behind, limitMs) => {
  const cluster = ledByA();
  cluster.network.cut(['a'], [behind]);
  cluster.commit('a', 'x');
  cluster.life('a').process.pause();
  const lostAtMs = cluster.clock.nowMs;
  cluster.replica(ahead).peerLost('a');
  cluster.run(10);
  cluster.replica(behind).peerLost('a');
  expect(cluster.awaitLeader(['b', 'c'])).toBe(ahead);
  expect(cluster.clock.nowMs - lostAtMs).toBeLessThan(limitMs);
});

test('a frozen leader is replaced within 1.6 s', () => {
  for (const seed of SEEDS) {
    const cluster = ledByA({ seed });
    cluster.life('a').process.pause();
    const frozenAtMs = cluster.clock.nowMs;
    cluster.awaitLeader(['b', 'c']);
    expect(cluster.clock.nowMs - frozenAtMs).toBeLessThan(1600);
  }
});

test('a broken connection to a live leader starts no election', () => {
  const cluster = ledByA();
  cluster.breakConnection('a', 'b');
  cluster.run(3000);
  expect(cluster.checker.electionCount).toBe(1);
  expect(cluster.replica('b').leaderId).toBe('a');
});

test('a stall of the whole machine starts no election', () => {
  const cluster = ledByA();
  for (const id of 'abc') cluster.life(id).process.pause();
  cluster.run(10_000);
  cluster.forgetSent();
  for (const id of 'cba') {
    cluster.life(id).process.resume();
    cluster.run(50);
  }
  cluster.run(3000);
  expect(cluster.sent({ kind: 'pre-vote' })).toEqual([]);
  expect(cluster.replica('a').serving).toBe(true);
});

test('a disk that stalls on every node starts no election', () => {
  const cluster = ledByA();
  for (const id of 'abc') cluster.disk(id).hold();
  cluster.propose('a', 'x');
  cluster.run(10_000);
  for (const id of 'abc') cluster.disk(id).release();
  expect(cluster.converge()).toEqual(['x']);
  expect(cluster.checker.electionCount).toBe(1);
});

test('disks that take most of a second to sync still elect a leader', () => {
  for (const seed of SEEDS) {
    const cluster = new ScriptedCluster({ seed });
    for (const id of 'abc') cluster.disk(id).latencyMs = () => 800;
    expect(cluster.replica(cluster.awaitLeader()).canPropose).toBe(true);
  }
});
