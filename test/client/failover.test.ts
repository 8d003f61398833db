import { expect, test } from 'vitest';
import { type Client, NeedsAttentionError } from '../../src/client/index.js';
import { eventually } from '../support/eventually.js';
import { startRelay } from './relay.js';
import { clientOf, failure, LONG_MS, recorded, sharedCluster } from './support.js';

const shared = sharedCluster(3);
const patient = { requestTimeoutMs: LONG_MS };

const onLeader = (tc: Client) =>
  eventually(async () => expect(tc.cluster?.nodeId).toBe((await shared.cluster.leader()).id));

/** Runs `work` while the node that led is dead, then brings it back. */
async function withLeaderKilled(work: () => Promise<void>) {
  const { id } = await shared.cluster.leader();
  await shared.cluster.kill(id);
  try {
    await work();
  } finally {
    await shared.cluster.restart(id);
  }
}

test('R05: a transaction keeps its locks and commits when its leader is killed', async () => {
  const [follower] = await shared.cluster.followers();
  const tc = await clientOf(follower.address, patient);
  await onLeader(tc);
  const seats = await recorded(tc);
  const [tx, rival] = [await tc.begin(), await tc.begin()];
  await seats.register(tx.xid, { locks: ['a'], data: 'first' });
  const waiting = seats.register(rival.xid, { locks: ['a'], lockWaitMs: LONG_MS });

  await withLeaderKilled(async () => {
    await failure(seats.checkLocks(undefined, { locks: ['a'] }), 'LOCK_CONFLICT');
    await tx.commit();
    await waiting;
    expect(seats.calls).toEqual(['commit:first']);
    await onLeader(tc);
  });
});

test('R02: a new leader finishes a transaction that was committing, and frees its locks', async () => {
  const tc = await clientOf((await shared.cluster.leader()).address, patient);
  const gone = await recorded(tc);
  const tx = await tc.begin();
  await gone.register(tx.xid, { locks: ['a'], data: 'a' });
  await gone.close();
  await tx.commit();

  await withLeaderKilled(async () => {
    expect(await tc.status(tx.xid)).toBe('committing');
    const seats = await recorded(tc, { name: gone.name });
    expect(await tc.waitFor(tx.xid)).toBe('committed');
    expect(seats.calls).toEqual(['commit:a']);
    await seats.checkLocks(undefined, { locks: ['a'] });
  });
});

test('R04: a transaction that needs attention keeps its locks through a change of leader', async () => {
  const relay = await startRelay((await shared.cluster.followers())[0].address);
  const evidence: string[] = [];
  relay.fromClient = ({ results }) => void evidence.push(...results.map((each) => each.evidence));
  const tc = await clientOf(relay.address, { ...patient, discover: false });
  const seats = await recorded(tc, {
    rollback() {
      throw new NeedsAttentionError('The seat was resold.', { seat: 12n });
    },
  });
  const tx = await tc.begin();
  await seats.register(tx.xid, { locks: ['a'] });
  await tx.rollback();
  expect(await tc.waitFor(tx.xid)).toBe('needs-attention');

  await withLeaderKilled(async () => {
    expect(await tc.status(tx.xid)).toBe('needs-attention');
    await failure(seats.checkLocks(undefined, { locks: ['a'] }), 'LOCK_CONFLICT');
    await failure(tx.commit(), 'ROLLED_BACK');
    expect([seats.calls, evidence]).toEqual([['rollback'], ['{"seat":"12"}']]);
  });
});

test('a frozen leader is left for the new one, and no transaction under way fails', async () => {
  const { id, address } = await shared.cluster.leader();
  const tc = await clientOf(address, patient);
  let balance = 0;
  const accounts = await recorded(tc);
  const xids: string[] = [];
  let running = true;
  const callers = Array.from({ length: 8 }, async () => {
    while (running) {
      const xid = await tc.transaction(async (tx) => {
        await accounts.register(tx.xid, { locks: ['a'], lockWaitMs: LONG_MS, data: tx.xid });
        const read = balance;
        await tc.status(tx.xid);
        balance = read + 1;
        return tx.xid;
      });
      xids.push(xid);
    }
  });
  const progress = (from = xids.length) =>
    eventually(() => expect(xids.length).toBeGreaterThan(from + 20));

  await progress();
  await shared.cluster.freeze(id);
  try {
    await progress();
    expect(tc.cluster?.nodeId).not.toBe(id);
  } finally {
    await shared.cluster.thaw(id);
  }
  await progress();
  running = false;
  await Promise.all(callers);
  await Promise.all(xids.map((xid) => tc.waitFor(xid)));
  expect(balance).toBe(xids.length);
  expect(new Set(accounts.calls)).toEqual(new Set(xids.map((xid) => `commit:${xid}`)));
});

test('R09: clients reconnect when every node restarts, and a new RM finishes the rollback', async () => {
  const { cluster } = shared;
  const tc = await clientOf(cluster.endpoints[0], patient);
  const survivor = await recorded(await clientOf(cluster.endpoints[1]));
  const doomed = await clientOf(cluster.endpoints);
  const replaced = await recorded(doomed);
  const tx = await tc.begin();
  await survivor.register(tx.xid, { data: 'first' });
  await replaced.register(tx.xid, { data: 'second' });
  await doomed.close();
  await tx.rollback({ waitMs: 0 });

  const ids = cluster.nodes.map((node) => node.id);
  await Promise.all(ids.map((id) => cluster.kill(id)));
  const status = tc.status(tx.xid);
  await Promise.all(ids.map((id) => cluster.restart(id)));
  expect(await status).toBe('rolling-back');

  const replacement = await recorded(await clientOf(cluster.endpoints), { name: replaced.name });
  expect(await tc.waitFor(tx.xid)).toBe('rolled-back');
  expect(replaced.calls).toEqual([]);
  expect(new Set([...replacement.calls, ...survivor.calls])).toEqual(
    new Set(['rollback:second', 'rollback:first']),
  );
});
