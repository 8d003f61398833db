import { expect, test } from 'vitest';
import { ScriptedCluster, ledByA, numbered } from './scripted-cluster.js';

const DONE = { kind: 'done' };

test('a cluster grows from one node to five while it serves', () => {
  const cluster = ledByA({ nodes: 'a' });
  for (const id of 'bcde') {
    cluster.commit('a', `before ${id}`);
    expect(cluster.resultOf(cluster.add('a', id))).toMatchObject(DONE);
    expect(cluster.roster('a')).toContain(`(${id})`);
    cluster.until(() => cluster.replica('a').committedMembers.at(-1)?.role === 'voter');
  }
  cluster.crash('a');
  cluster.crash('b');
  expect(cluster.converge([...'cde'])).toHaveLength(4);
  expect(cluster.roster('e')).toBe('a b c d e');
});

test('a learner is promoted under steady load, but not before it has caught up', () => {
  const cluster = ledByA();
  cluster.add('a', 'd');
  cluster.disk('d').hold();
  cluster.commit('a', ...numbered('v', 100));
  expect(cluster.roster('a')).toBe('a b c (d)');

  cluster.disk('d').latencyMs = () => 10;
  cluster.disk('d').release();
  cluster.commit('a', ...numbered('w', 100));
  expect(cluster.roster('a')).toBe('a b c d');
});

test('a change is refused while another is pending', () => {
  const cluster = ledByA();
  const first = cluster.remove('a', 'c');
  expect(cluster.resultOf(cluster.add('a', 'd'))).toMatchObject({ reason: 'busy' });
  expect(cluster.resultOf(first)).toMatchObject(DONE);
  expect(cluster.roster('a')).toBe('a b');
});

test('a leader starts no change before it has committed in its own term', () => {
  const cluster = new ScriptedCluster({ nodes: 'abcd' });
  const acknowledgements = cluster.trap({ kind: 'append-accepted' });
  cluster.winElection('a');
  expect(cluster.resultOf(cluster.remove('a', 'd'))).toMatchObject({ reason: 'busy' });

  acknowledgements.release();
  cluster.converge();
  expect(cluster.resultOf(cluster.remove('a', 'd'))).toMatchObject(DONE);
});

test('when a change is overwritten, the membership before it returns', () => {
  const cluster = ledByA();
  cluster.isolate('a');
  const removal = cluster.remove('a', 'c');
  expect(cluster.roster('a')).toBe('a b');
  expect(cluster.resultOf(removal)).toMatchObject({ reason: 'leadership-lost' });

  cluster.awaitLeader(['b', 'c']);
  cluster.network.heal();
  cluster.converge();
  expect(cluster.roster('a')).toBe('a b c');
  expect(cluster.replica('c').removed).toBe(false);
});

/** `d` has the whole log, but stays a learner since `a` never hears that it does. */
function withLearner() {
  const cluster = ledByA();
  const fromLearner = cluster.network.trap(
    ({ message }) =>
      message.from === 'd' && message.kind === 'append-accepted' && message.matchIndex > 1,
  );
  cluster.add('a', 'd');
  cluster.converge();
  cluster.run(10);
  return { cluster, fromLearner };
}

test('a learner counts towards no majority, for a commit or for a read', () => {
  const { cluster, fromLearner } = withLearner();
  cluster.isolate('a', 'd');
  cluster.propose('a', 'x');
  const read = cluster.read('a');
  fromLearner.release();
  expect(cluster.resultOf(read)).toBe('refused');
  expect(cluster.disk('d').last.index).toBeGreaterThanOrEqual(4);
  expect(cluster.values('a')).toEqual([]);
});

test('a learner that has missed its promotion does not campaign, yet votes when asked', () => {
  const { cluster, fromLearner } = withLearner();
  const toLearner = cluster.trap({ kind: 'append', to: 'd' });
  fromLearner.release();
  cluster.until(() => cluster.replica('a').committedMembers.at(-1)?.role === 'voter');
  cluster.crash('a');

  cluster.until(() => cluster.leaderId() !== undefined);
  expect(cluster.roster('d')).toBe('a b c (d)');
  expect(cluster.sent({ kind: 'pre-vote', from: 'd' })).toEqual([]);
  toLearner.lift();
  cluster.converge([...'bcd']);
  expect(cluster.roster('d')).toBe('a b c d');
});

test('a leader that removes itself stops counting itself, hands over and knows that it is out', () => {
  const cluster = ledByA();
  cluster.disk('c').hold();
  const removal = cluster.remove('a', 'a');
  cluster.propose('a', 'x');
  cluster.run(500);
  expect(removal.result).toBeUndefined();

  cluster.disk('c').release();
  expect(cluster.resultOf(removal)).toMatchObject(DONE);
  expect(cluster.until(() => cluster.leaderId() !== 'a')).toBeLessThan(50);
  expect(cluster.until(() => cluster.replica('a').removed)).toBeLessThan(200);
  expect(cluster.values('a')).toEqual(['x']);
  expect(cluster.converge(['b', 'c'])).toEqual(['x']);
});

test('a removed leader steps down even if its order to take over is lost', () => {
  const cluster = ledByA();
  cluster.trap({ kind: 'campaign-now' });
  cluster.remove('a', 'a');
  cluster.until(() => cluster.replica('a').removed);
  expect(cluster.replica('a').role).toBe('follower');
  expect(cluster.roster(cluster.awaitLeader(['b', 'c']))).toBe('b c');
});

test('a leader whose own removal is uncommitted may campaign, since nobody else can win', () => {
  const cluster = ledByA({ nodes: 'ab' });
  cluster.isolate('a');
  cluster.remove('a', 'a');
  cluster.run(10);
  cluster.restart('a');
  cluster.network.heal();

  cluster.awaitLeader(['b']);
  expect(cluster.roster('b')).toBe('b');
  cluster.until(() => cluster.replica('a').removed);
});

test('a removal that shrinks the quorum commits the entries that were waiting', () => {
  const cluster = ledByA({ nodes: 'ab' });
  cluster.crash('b');
  cluster.propose('a', 'waiting');
  cluster.run(200);
  expect(cluster.values('a')).toEqual([]);
  expect(cluster.resultOf(cluster.remove('a', 'b'))).toMatchObject(DONE);
  expect(cluster.values('a')).toEqual(['waiting']);
});

test('changes that cannot work are refused, with the cause', () => {
  const cluster = ledByA();
  const reasonOf = (change: ReturnType<typeof cluster.remove>) => cluster.resultOf(change);
  expect(reasonOf(cluster.remove('b', 'c'))).toMatchObject({ reason: 'not-leader' });
  expect(reasonOf(cluster.add('a', 'b'))).toMatchObject({ reason: 'already-member' });
  expect(reasonOf(cluster.remove('a', 'z'))).toMatchObject({ reason: 'not-member' });
  expect(reasonOf(cluster.update('a', 'z', 'z:1'))).toMatchObject({ reason: 'not-member' });

  cluster.crash('c', { noticed: true });
  cluster.run(10);
  expect(reasonOf(cluster.remove('a', 'b'))).toMatchObject({
    reason: 'no-quorum',
    message: expect.stringContaining('first: c.'),
  });
  for (const id of 'cb') expect(reasonOf(cluster.remove('a', id))).toMatchObject(DONE);
  expect(reasonOf(cluster.remove('a', 'a'))).toMatchObject({ reason: 'last-voter' });
});

test('a new member that is silent does not depose the leader', () => {
  const cluster = ledByA({ nodes: 'a' });
  const silence = cluster.trap({ from: 'b' });
  cluster.add('a', 'b');
  cluster.run(5000);
  cluster.commit('a', 'x');

  silence.lift();
  cluster.until(() => cluster.roster('a') === 'a b');
  cluster.isolate('b');
  cluster.run(1000);
  expect(cluster.replica('a').status()).toMatchObject({ role: 'leader', term: 2 });
});

test('a removed node is told at once', () => {
  const cluster = ledByA();
  cluster.remove('a', 'c');
  expect(cluster.until(() => cluster.replica('c').removed)).toBeLessThan(10);
});

test.each(['c', 'd'])('%s, removed while it was down, finds out and disturbs nobody', (id) => {
  const { cluster } = withLearner();
  cluster.crash(id);
  cluster.resultOf(cluster.remove('a', id));
  cluster.restart(id);
  cluster.until(() => cluster.replica(id).removed);

  cluster.run(10);
  cluster.forgetSent();
  cluster.run(5000);
  expect(cluster.sent({ from: id })).toEqual([]);
  expect(cluster.checker.electionCount).toBe(1);
});

test('a leader from before a node was added cannot convince it that it was removed', () => {
  const cluster = ledByA();
  const { term, commitIndex } = cluster.replica('a');
  cluster.resultOf(cluster.transfer('a', 'b'));
  cluster.converge();
  cluster.add('b', 'd');
  const stale = { kind: 'removed', from: 'a', term, commitIndex } as const;
  while (cluster.roster('d') !== 'a b c d') {
    cluster.deliver('d', stale);
    expect(cluster.replica('d').removed).toBe(false);
    cluster.run(1);
  }
});

test('a removed node that is added again takes part again', () => {
  const cluster = ledByA();
  cluster.remove('a', 'c');
  cluster.until(() => cluster.replica('c').removed);
  cluster.add('a', 'c');
  cluster.until(() => cluster.replica('a').committedMembers[2]?.role === 'voter');
  cluster.crash('a');
  cluster.converge(['b', 'c']);
  expect(cluster.replica('c').removed).toBe(false);
});

test("a member's new attributes reach every node, and the host is told", () => {
  const cluster = ledByA();
  const addresses: unknown[] = [];
  cluster.node('c').onChange = () => addresses.push(cluster.replica('c').members[1]?.attributes);
  cluster.update('a', 'b', 'elsewhere:1');
  cluster.converge();
  expect(addresses).toEqual([{ address: 'elsewhere:1' }]);
  expect(cluster.roster('c')).toBe('a b c');
});

test('a removed node finds out from a follower when it has never heard of the leader', () => {
  const cluster = ledByA();
  cluster.crash('c');
  cluster.resultOf(cluster.remove('a', 'c'));
  cluster.add('a', 'd');
  cluster.until(() => cluster.roster('d') === 'a b d');
  cluster.resultOf(cluster.transfer('a', 'd'));

  cluster.restart('c');
  cluster.until(() => cluster.replica('c').removed);
  expect(cluster.sent({ from: 'c', to: 'd' })).toEqual([]);
});
