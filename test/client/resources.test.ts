import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { eventually } from '../support/eventually.js';
import { barrier, clientOf, failure, gate, LONG_MS, recorded, sharedCluster } from './support.js';

const shared = sharedCluster(3);
const begin = (count: number) =>
  Promise.all(Array.from({ length: count }, () => shared.tc.begin()));

describe('phase two', () => {
  test('a handler gets its branch, with the data that was last reported', async () => {
    const got: unknown[] = [];
    const seats = await recorded(shared.tc, { commit: (branch) => got.push(branch) });
    const data = { at: new Date(), id: 2n ** 70n, raw: Buffer.from([0, 255]), none: [undefined] };
    const tx = await shared.tc.begin();
    const branch = await seats.register(tx.xid, { data: 'first', mustReport: true });
    await branch.report('prepared', { data });
    await tx.commit({ waitMs: LONG_MS });
    expect(got).toStrictEqual([{ xid: tx.xid, branchId: branch.branchId, data }]);
  });

  test('branches are undone one after another, in reverse order of registration', async () => {
    const steps: string[] = [];
    const rollback = async ({ data }) => {
      steps.push(`start ${data}`);
      await sleep(10);
      steps.push(`end ${data}`);
    };
    const seats = await recorded(shared.tc, { rollback });
    const meals = await recorded(await clientOf(shared.cluster.endpoints), { rollback });
    const tx = await shared.tc.begin();
    for (const [data, resource] of [seats, meals, seats].entries()) {
      await resource.register(tx.xid, { data });
    }
    await tx.rollback({ waitMs: LONG_MS });
    expect(steps).toEqual(['start 2', 'end 2', 'start 1', 'end 1', 'start 0', 'end 0']);
  });

  test('a handler that throws is retried after growing pauses until it succeeds', async () => {
    const times: number[] = [];
    const seats = await recorded(shared.tc, {
      commit() {
        if (times.push(performance.now()) === 1) throw new Error('at once');
        return times.length < 6 ? Promise.reject(new Error('later')) : undefined;
      },
    });
    const tx = await shared.tc.begin();
    await seats.register(tx.xid);
    await tx.commit();
    expect(await shared.tc.waitFor(tx.xid)).toBe('committed');
    expect(times).toHaveLength(6);
    // The first pause is 50 ms. A slow machine can only make the fifth longer.
    expect(times[5] - times[4]).toBeGreaterThan(200);
  });

  test('a failed phase one stops the commit, and a withdrawn branch gets no phase two', async () => {
    const seats = await recorded(shared.tc);
    const [tx, other] = await begin(2);
    const withdrawn = await seats.register(tx.xid, { data: 'withdrawn', locks: ['a'] });
    await withdrawn.report('withdrawn');
    await seats.checkLocks(other.xid, { locks: ['a'] });
    await (await seats.register(tx.xid, { data: 'failed' })).report('failed');
    const error = await failure(tx.commit({ waitMs: LONG_MS }), 'ROLLED_BACK');
    expect(error.message).toContain('a branch failed');
    expect(seats.calls).toEqual(['rollback:failed']);
  });

  test('a commit waits for a branch that must report', async () => {
    const seats = await recorded(shared.tc);
    const tx = await shared.tc.begin();
    const branch = await seats.register(tx.xid, { mustReport: true, data: 'kept' });
    const commit = tx.commit({ waitMs: LONG_MS });
    await barrier(shared.tc);
    expect(seats.calls).toEqual([]);
    await branch.report('prepared');
    await commit;
    expect(seats.calls).toEqual(['commit:kept']);
  });

  test('another instance finishes the branch of a resource that has closed', async () => {
    const first = await recorded(shared.tc);
    const tx = await shared.tc.begin();
    await first.register(tx.xid, { data: 'a' });
    await first.close();
    await failure(first.register(tx.xid), 'CLOSED');
    await tx.commit();

    const second = await recorded(await clientOf(shared.cluster.endpoints), { name: first.name });
    expect(await shared.tc.waitFor(tx.xid)).toBe('committed');
    expect([first.calls, second.calls]).toEqual([[], ['commit:a']]);
  });

  test('a name that is open twice on one client works until both are closed', async () => {
    const first = await recorded(shared.tc);
    const second = await recorded(shared.tc, { name: first.name });
    const commitOne = async (data: string) => {
      const tx = await shared.tc.begin();
      await second.register(tx.xid, { data });
      await tx.commit({ waitMs: LONG_MS });
    };
    await commitOne('a');
    await first[Symbol.asyncDispose]();
    await commitOne('b');
    expect([first.calls, second.calls]).toEqual([['commit:a'], ['commit:b']]);
  });

  test('R03: two rollbacks at once undo each branch once, and both succeed', async () => {
    const other = await clientOf(shared.cluster.endpoints);
    const seats = await recorded(shared.tc, { rollback: () => sleep(10) });
    const tx = await shared.tc.begin();
    for (const data of ['a', 'b']) await seats.register(tx.xid, { data });
    const options = { waitMs: LONG_MS };
    await Promise.all([
      tx.rollback(options),
      tx.rollback(options),
      other.join(tx.xid, () => other.transaction((same) => same.rollback(options))),
    ]);
    expect(seats.calls).toEqual(['rollback:b', 'rollback:a']);
    expect(await other.status(tx.xid)).toBe('rolled-back');
  });

  test('an RM that can reach only one follower registers and gets its phase two', async () => {
    const [follower] = await shared.cluster.followers();
    const rm = await clientOf(follower.address, { discover: false });
    const seats = await recorded(rm);
    const [committed, rolledBack] = await begin(2);
    await seats.register(committed.xid, { data: 'a', locks: ['a'] });
    await failure(seats.register(rolledBack.xid, { locks: ['a'] }), 'LOCK_CONFLICT');
    await committed.commit({ waitMs: LONG_MS });
    await seats.register(rolledBack.xid, { data: 'b', locks: ['a'] });
    await rolledBack.rollback({ waitMs: LONG_MS });
    expect(seats.calls).toEqual(['commit:a', 'rollback:b']);
    expect(rm.cluster?.nodeId).toBe(follower.id);
  });
});

describe('locks', () => {
  test('R01: a branch takes all of its keys or none', async () => {
    const seats = await recorded(shared.tc);
    const [first, second, third] = await begin(3);
    await seats.register(first.xid, { locks: ['2'] });
    const refused = seats.register(second.xid, { locks: ['1', '2', '3'] });
    expect((await failure(refused, 'LOCK_CONFLICT')).xid).toBe(second.xid);
    await second.rollback();
    await seats.register(third.xid, { locks: ['1', '3'] });
    expect(seats.calls).toEqual([]);
  });

  test('keys collide only within a scope, and never with their own transaction', async () => {
    const seats = await recorded(shared.tc);
    const meals = await recorded(shared.tc);
    const upgrades = await recorded(shared.tc, { lockScope: seats.name });
    const [first, second] = await begin(2);
    await seats.register(first.xid, { locks: ['a', 'a'] });
    await upgrades.register(first.xid, { locks: ['a'] });
    await meals.register(second.xid, { locks: ['a'] });
    await failure(upgrades.register(second.xid, { locks: ['a'] }), 'LOCK_CONFLICT');
    const mixed = ['b', { scope: seats.name, keys: ['a'] }, 'c'];
    await failure(meals.register(second.xid, { locks: mixed }), 'LOCK_CONFLICT');
  });

  test('a lock is handed over in the order in which it was asked for', async () => {
    const seats = await recorded(shared.tc);
    const [holder, ...waiters] = await begin(9);
    await seats.register(holder.xid, { locks: ['a'] });
    const order: number[] = [];
    const served = waiters.map(async (tx, place) => {
      await seats.register(tx.xid, { locks: ['a'], lockWaitMs: LONG_MS });
      order.push(place);
      await tx.commit();
    });
    await barrier(shared.tc);
    expect(order).toEqual([]);
    await holder.commit();
    await Promise.all(served);
    expect(order).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  });

  test('a wait that runs out is a conflict, however short the request timeout is', async () => {
    const seats = await recorded(
      await clientOf(shared.cluster.endpoints, { requestTimeoutMs: 1000 }),
    );
    const [holder, waiter] = await begin(2);
    await seats.register(holder.xid, { locks: ['a'] });
    await failure(seats.register(waiter.xid, { locks: ['a'], lockWaitMs: 1200 }), 'LOCK_CONFLICT');
  });

  test('a deadlock fails one side, and the other goes on once that one has rolled back', async () => {
    const seats = await recorded(shared.tc);
    const [first, second] = await begin(2);
    await seats.register(first.xid, { locks: ['a'] });
    await seats.register(second.xid, { locks: ['b'] });
    const patient = { lockWaitMs: LONG_MS, waitThroughRollback: true };
    const waiting = seats.register(first.xid, { locks: ['b'], ...patient });
    await barrier(shared.tc);
    await failure(seats.register(second.xid, { locks: ['a'], ...patient }), 'DEADLOCK');
    await second.rollback();
    await waiting;
  });

  test('waiters fail when the holder starts to roll back, unless they wait through it', async () => {
    const undo = gate();
    const seats = await recorded(shared.tc, { rollback: () => undo.opened });
    const [holder, hasty, patient] = await begin(3);
    await seats.register(holder.xid, { locks: ['a'] });
    const wait = { locks: ['a'], lockWaitMs: 600_000 };
    const failed = failure(seats.register(hasty.xid, wait), 'LOCK_CONFLICT');
    const served = seats.register(patient.xid, { ...wait, waitThroughRollback: true });
    await holder.rollback({ waitMs: 0 });
    await failed;
    undo.open();
    await served;
  });

  test('locks outlast the commit until phase two is done, unless released on commit', async () => {
    const phaseTwo = gate();
    const commit = () => phaseTwo.opened;
    const kept = await recorded(shared.tc, { commit });
    const released = await recorded(shared.tc, { commit, releaseLocksOnCommit: true });
    const tx = await shared.tc.begin();
    for (const resource of [kept, released]) await resource.register(tx.xid, { locks: ['a'] });
    await kept.checkLocks(tx.xid, { locks: ['a'] });
    await tx.commit();
    await released.checkLocks(undefined, { locks: ['a'] });
    await failure(kept.checkLocks(undefined, { locks: ['a'] }), 'LOCK_CONFLICT');
    const free = kept.checkLocks(undefined, { locks: ['a'], lockWaitMs: LONG_MS });
    phaseTwo.open();
    await free;
  });

  test('a branch with 100,000 keys holds every one of them', async () => {
    const seats = await recorded(shared.tc);
    const locks = Array.from({ length: 100_000 }, (_, index) => `seat:${index}`);
    const tx = await shared.tc.begin();
    await seats.register(tx.xid, { locks });
    await failure(seats.checkLocks(undefined, { locks: ['seat:99999'] }), 'LOCK_CONFLICT');
    await tx.commit();
    await eventually(() => seats.checkLocks(undefined, { locks: ['seat:0', 'seat:99999'] }));
  });
});
