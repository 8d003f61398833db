import { expect, test } from 'vitest';
import { ledByA, numbered } from './scripted-cluster.js';

test('the target skips the pre-vote, overrides the live leader and serves within a few round trips', () => {
  const cluster = ledByA({ nodes: 'abcde' });
  cluster.forgetSent();
  const transfer = cluster.transfer('a', 'c');
  expect(cluster.until(() => cluster.replica('c').serving)).toBeLessThan(20);
  expect(cluster.resultOf(transfer)).toEqual({ kind: 'done', leaderId: 'c' });
  expect(cluster.sent({ kind: 'pre-vote' })).toEqual([]);
});

test('proposals pause while a lagging target catches up, and only then is it told to campaign', () => {
  const cluster = ledByA();
  cluster.disk('c').hold();
  cluster.commit('a', ...numbered('v', 10));
  const transfer = cluster.transfer('a', 'c');
  cluster.run(500);
  expect(cluster.replica('a')).toMatchObject({ serving: true, canPropose: false });
  expect(cluster.sent({ kind: 'campaign-now' })).toEqual([]);

  cluster.disk('c').release();
  expect(cluster.resultOf(transfer)).toEqual({ kind: 'done', leaderId: 'c' });
  expect(cluster.converge()).toHaveLength(10);
});

test('proposals in flight are applied while the old leader still serves', () => {
  const cluster = ledByA();
  cluster.propose('a', 'x', 'y');
  cluster.resultOf(cluster.transfer('a'));
  expect(cluster.node('a').history.join()).toContain(',serving,x,y,not serving');
});

test('with no target named, a voter that died unnoticed is passed over', () => {
  const cluster = ledByA();
  cluster.crash('b');
  expect(cluster.resultOf(cluster.transfer('a'))).toEqual({ kind: 'done', leaderId: 'c' });
});

test('a transfer to a dead target ends within an election timeout, and proposals resume', () => {
  const cluster = ledByA();
  cluster.crash('c');
  const transfer = cluster.transfer('a', 'c');
  const announced: boolean[] = [];
  cluster.node('a').onChange = () => announced.push(cluster.replica('a').canPropose);
  expect(cluster.until(() => transfer.result !== undefined)).toBeLessThanOrEqual(1010);
  expect(transfer.result).toMatchObject({ reason: 'timed-out' });
  expect(announced).toEqual([true]);
});

test('a lost order to campaign is repeated', () => {
  const cluster = ledByA();
  const order = cluster.trap({ kind: 'campaign-now' });
  const transfer = cluster.transfer('a', 'c');
  cluster.until(() => order.packets.length > 0);
  order.lift();
  expect(cluster.resultOf(transfer)).toEqual({ kind: 'done', leaderId: 'c' });
});

test('during a transfer its target cannot be removed or changed, but others can wait for it', () => {
  const cluster = ledByA();
  const transfers = [cluster.transfer('a', 'c'), cluster.transfer('a')];
  expect(cluster.resultOf(cluster.remove('a', 'c'))).toMatchObject({ reason: 'busy' });
  expect(cluster.resultOf(cluster.transfer('a', 'b'))).toMatchObject({ reason: 'busy' });
  for (const transfer of transfers) {
    expect(cluster.resultOf(transfer)).toEqual({ kind: 'done', leaderId: 'c' });
  }
});

test('learners, strangers and nodes being removed are no targets, and the leader itself is a no-op', () => {
  const cluster = ledByA();
  cluster.trap({ to: 'd' });
  cluster.resultOf(cluster.add('a', 'd'));
  cluster.remove('a', 'c');
  for (const id of 'cdz') {
    expect(cluster.resultOf(cluster.transfer('a', id))).toMatchObject({ reason: 'bad-target' });
  }
  expect(cluster.resultOf(cluster.transfer('b', 'a'))).toMatchObject({ reason: 'not-leader' });
  expect(cluster.resultOf(cluster.transfer('a', 'a'))).toEqual({ kind: 'done', leaderId: 'a' });
  expect(cluster.replica('a')).toMatchObject({ term: 2, canPropose: true });
});

test('a single voter has nobody to hand over to', () => {
  const cluster = ledByA({ nodes: 'a' });
  expect(cluster.resultOf(cluster.transfer('a'))).toMatchObject({ reason: 'bad-target' });
});

test('an order to campaign that arrives after the transfer was given up causes no stale read', () => {
  const cluster = ledByA();
  const order = cluster.trap({ kind: 'campaign-now' });
  expect(cluster.resultOf(cluster.transfer('a', 'c'))).toMatchObject({ reason: 'timed-out' });
  cluster.run(10);
  cluster.isolate('a');
  order.release();
  cluster.commit(cluster.awaitLeader(['c']), 'x');

  expect(cluster.replica('a').serving).toBe(true);
  expect(cluster.resultOf(cluster.read('a'))).toBe('refused');
});
