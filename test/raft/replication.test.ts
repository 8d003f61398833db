import { expect, test } from 'vitest';
import { ScriptedCluster, ledByA, numbered } from './scripted-cluster.js';

/** Every entry then travels in an append of its own. */
const ONE_BY_ONE = { maxAppendBytes: 1 };

test('Figure 7: short, long and divergent logs converge, backing up a term at a time', () => {
  const stretch = (terms: number[]) => terms.flatMap((term) => Array<number>(10).fill(term));
  const cluster = new ScriptedCluster({
    nodes: 'abcdefg',
    logs: {
      a: stretch([1, 1, 1, 4, 4, 5, 5, 6, 6, 6]),
      b: stretch([1, 1, 1, 4, 4, 5, 5, 6, 6]),
      c: stretch([1, 1, 1, 4]),
      d: stretch([1, 1, 1, 4, 4, 5, 5, 6, 6, 6, 6]),
      e: stretch([1, 1, 1, 4, 4, 5, 5, 6, 6, 6, 7, 7]),
      f: stretch([1, 1, 1, 4, 4, 4, 4]),
      g: stretch([1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3]),
    },
  }).elect('a');

  expect(cluster.converge()).toHaveLength(100);
  for (const id of 'bcdefg') {
    expect(cluster.disk(id).entries).toEqual(cluster.disk('a').entries);
    expect(cluster.sent({ kind: 'append-rejected', from: id }).length).toBeLessThanOrEqual(1);
  }
});

test("Figure 8: an earlier term's entry on a majority commits only beneath one of this term", () => {
  const cluster = new ScriptedCluster({
    nodes: 'abcde',
    settings: ONE_BY_ONE,
    logs: { a: [2], b: [2], e: [3] },
  });
  cluster.isolate('e');
  const ownEntry = cluster.network.trap(
    ({ message }) => message.kind === 'append' && message.entries.some(({ term }) => term > 3),
  );
  cluster.winElection('a');
  cluster.run(900);
  for (const id of 'abcd') expect(cluster.disk(id).holds({ index: 2, term: 2 })).toBe(true);
  expect(cluster.values('a')).toEqual([]);

  // Had it been committed, it would now be lost.
  cluster.crash('a');
  ownEntry.lift();
  cluster.network.heal();
  cluster.elect('e');
  expect(cluster.converge([...'bcde'])).toEqual(['2@3']);
});

test('a new leader commits what it inherited without any proposal', () => {
  const cluster = ledByA();
  cluster.trap({ to: 'a' });
  cluster.propose('a', 'x');
  cluster.run(50);
  cluster.crash('a');
  expect(cluster.values('b')).toEqual([]);
  expect(cluster.converge(['b', 'c'])).toEqual(['x']);
});

test('an append that arrives late or twice truncates nothing', () => {
  const cluster = ledByA();
  cluster.commit('a', 'x');
  cluster.trap({ to: 'a' });
  for (const value of ['y', 'z']) {
    cluster.propose('a', value);
    cluster.run(10);
  }
  const stored = cluster.disk('b').read();

  for (const append of cluster.sent({ kind: 'append', to: 'b' }).reverse()) {
    cluster.deliver('b', append);
    expect(cluster.replica('b').status().lastIndex).toBe(5);
  }
  cluster.run(10);
  expect(cluster.disk('b').read()).toEqual(stored);
});

test('a follower commits only the prefix that it has matched with the leader', () => {
  const cluster = new ScriptedCluster({ logs: { a: [2, 4, 4], b: [2, 4, 4], c: [2, 3, 3] } });
  const toC = cluster.trap({ kind: 'append', to: 'c' });
  cluster.elect('a');
  expect(cluster.values('c')).toEqual([]);

  const { term, commitIndex } = cluster.replica('a');
  const previous = { index: 2, term: 2 };
  cluster.deliver('c', { kind: 'append', from: 'a', term, previous, entries: [], commitIndex });
  cluster.run(10);
  expect(cluster.values('c')).toEqual(['2@2']);
  toC.lift();
  expect(cluster.converge()).toEqual(['2@2', '3@4', '4@4']);
});

test('reordered replies never lower the match index, and cause nothing to be sent again', () => {
  const cluster = ledByA();
  const appends = cluster.trap({ kind: 'append', to: 'b' });
  const replies = cluster.trap({ from: 'b' });
  cluster.commit('a', 'x', 'y', 'z');
  for (const position of [1, 0, 1, 2]) {
    cluster.deliver('b', appends.packets[position]!.message);
    cluster.run(2);
  }
  expect(replies.packets[0]?.message.kind).toBe('append-rejected');

  cluster.forgetSent();
  for (const { message } of replies.packets.reverse()) {
    cluster.deliver('a', message);
    expect(cluster.replica('a').status().peers[0]).toMatchObject({
      state: 'replicating',
      matchIndex: 5,
    });
  }
  expect(cluster.sent({ kind: 'append' })).toEqual([]);
});

test.each([
  { limit: 'count', settings: { maxInflightAppends: 4 } },
  { limit: 'size', settings: { maxInflightBytes: 500 } },
])('a slow follower is sent a bounded $limit of appends', ({ settings }) => {
  const cluster = ledByA({ settings });
  cluster.disk('c').hold();
  cluster.forgetSent();
  cluster.commit('a', ...numbered('v', 50));
  cluster.run(5000);
  expect(cluster.sent({ kind: 'append', to: 'c' }).flatMap(({ entries }) => entries)).toHaveLength(
    4,
  );

  cluster.disk('c').release();
  expect(cluster.converge()).toHaveLength(50);
});

test('when a whole window of appends is lost, heartbeats restart replication', () => {
  const cluster = ledByA({ settings: { maxInflightAppends: 4 } });
  const window = cluster.trap({ kind: 'append', to: 'c' });
  cluster.commit('a', ...numbered('v', 10));
  window.lift();
  expect(cluster.until(() => cluster.values('c').length === 10)).toBeLessThan(300);
});

test('a leader without a quorum takes proposals up to a limit, and says when it has room again', () => {
  const cluster = ledByA({ settings: { maxUncommittedBytes: 10_000 } });
  const leader = cluster.replica('a');
  cluster.isolate('a');
  const value = 'v'.repeat(1000);
  cluster.propose('a', ...Array<string>(9).fill(value));
  expect(leader.canPropose).toBe(false);
  expect(() => cluster.propose('a', value)).toThrow('canPropose');

  const announced: boolean[] = [];
  cluster.node('a').onChange = () => announced.push(leader.canPropose);
  cluster.run(300);
  cluster.network.heal();
  expect(cluster.converge()).toHaveLength(9);
  expect(announced).toEqual([true]);
});

test('appends are pipelined: a second leaves before the first is answered', () => {
  const cluster = ledByA();
  cluster.trap({ to: 'a' });
  cluster.forgetSent();
  for (const value of ['x', 'y']) {
    cluster.propose('a', value);
    cluster.run(0);
  }
  expect(cluster.sent({ kind: 'append', to: 'b' })).toHaveLength(2);
});

test('the proposals of one turn cost each follower one append, one write and one answer', () => {
  const cluster = ledByA();
  const writesBefore = cluster.disk('b').writeCount;
  cluster.forgetSent();
  cluster.propose('a', ...numbered('v', 20));
  expect(cluster.converge()).toHaveLength(20);
  expect(cluster.sent({ kind: 'append', to: 'b' })).toHaveLength(1);
  expect(cluster.sent({ kind: 'append-accepted', from: 'b' })).toHaveLength(1);
  expect(cluster.disk('b').writeCount - writesBefore).toBe(1);
});

test('a long backlog is applied in slices, with other work in between', () => {
  const cluster = ledByA({ nodes: 'a', settings: { applySliceBytes: 1300 } });
  cluster.propose('a', ...numbered('v', 100));
  const counts = new Set<number>();
  cluster.until(() => counts.add(cluster.values('a').length).has(100));
  expect([...counts]).toEqual([0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100]);
});

test('a follower that applies slowly is not sent more than it can hold', () => {
  const settings = { applySliceBytes: 1, maxUncommittedBytes: 1000, maxInflightBytes: 1000 };
  const cluster = ledByA({ settings: { ...settings, maxAppendBytes: 500 } });
  const { process } = cluster.life('c');
  process.defer = (work) => process.after(50, work);
  cluster.commit('a', ...numbered('v', 200));

  let mostUnapplied = 0;
  cluster.until(() => {
    const { lastIndex, appliedIndex } = cluster.replica('c').status();
    mostUnapplied = Math.max(mostUnapplied, lastIndex - appliedIndex);
    return cluster.values('c').length === 200;
  });
  expect(mostUnapplied).toBeLessThan(25);
});
