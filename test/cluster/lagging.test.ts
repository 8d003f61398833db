import { randomBytes } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import type { Client, Resource } from '../../src/client/index.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { startLoad, testClient } from './load.js';

const MIB = 1024 * 1024;
const MAX_TASKS = 20;
const MAX_BACKLOG = 100;
const idle = { commit() {}, rollback() {} };

let cluster: TestCluster;
beforeAll(async () => {
  const settings = { snapshotAfter: '16KiB', logTail: '1KiB' };
  cluster = await startCluster({
    settings: { ...settings, maxTasks: MAX_TASKS, maxBacklog: MAX_BACKLOG },
  });
});

async function commitBranch(client: Client, resource: Resource, data?: unknown) {
  return client.transaction(async ({ xid }) => {
    await resource.register(xid, { data });
    return xid;
  });
}

test('R06: a node that missed compacted entries is caught up by snapshot, and can lead', async () => {
  const [laggard] = await cluster.followers();
  const { lastIndex } = await cluster.status(laggard.id);
  await cluster.kill(laggard.id);

  const load = await startLoad(cluster.endpoints);
  const seats = await load.client.resource('seats', idle);
  const open = await load.client.begin();
  const { id: leaderId } = await cluster.leader();
  const { commitIndex } = await cluster.status(leaderId);
  expect(commitIndex).toBeGreaterThan(lastIndex);
  // The branch's data is more than the log holds before a snapshot, or keeps behind one.
  await seats.register(open.xid, { locks: ['12A'], data: randomBytes(64 * 1024) });
  await eventually(async () => (await cluster.status(leaderId)).snapshotIndex > commitIndex);

  await cluster.restart(laggard.id);
  await cluster.caughtUp(laggard.id);
  // The snapshot that it was sent must also be good to start from.
  await cluster.kill(laggard.id);
  await cluster.restart(laggard.id);
  await cluster.caughtUp(laggard.id);
  await cluster.makeLeader(laggard.id);

  await expect(seats.checkLocks(undefined, { locks: ['12A'] })).rejects.toMatchObject({
    code: 'LOCK_CONFLICT',
  });
  await open.commit();
  await load.audit();
});

test('a resource that is stuck gets no more tasks, and then no more branches', async () => {
  const client = await testClient(cluster.endpoints);
  let release = () => {};
  const released = new Promise<void>((resolve) => (release = resolve));
  let tasks = 0;
  const stuck = await client.resource('stuck', { ...idle, commit: () => (tasks++, released) });
  const xids: string[] = [];
  while (xids.length < MAX_BACKLOG) {
    const wave = Array.from({ length: MAX_TASKS }, () => commitBranch(client, stuck));
    xids.push(...(await Promise.all(wave)));
  }

  let admitted = false;
  const oneMore = commitBranch(client, stuck).finally(() => (admitted = true));
  const healthy = await client.resource('healthy', idle);
  for (let round = 0; round < 5; round++) await client.waitFor(await commitBranch(client, healthy));
  expect({ tasks, admitted }).toEqual({ tasks: MAX_TASKS, admitted: false });

  release();
  const outcomes = await Promise.all([...xids, await oneMore].map((xid) => client.waitFor(xid)));
  expect(new Set(outcomes)).toEqual(new Set(['committed']));
});

test('a frozen follower does not make the leader keep what it has missed', async () => {
  const leader = await cluster.leader();
  const [frozen] = await cluster.followers();
  const client = await testClient(leader.address, { discover: false });
  const blobs = await client.resource('blobs', idle);
  const data = randomBytes(MIB / 2);

  cluster.freeze(frozen.id);
  for (let sent = 0; sent < 32 * MIB; sent += 4 * data.length) {
    const wave = Array.from({ length: 4 }, async () => {
      const transaction = await client.begin();
      const branch = await blobs.register(transaction.xid, { data });
      await branch.report('withdrawn');
      await transaction.commit();
    });
    await Promise.all(wave);
  }
  const { logBytes, followers, commitIndex } = await cluster.status(leader.id);
  const progress = followers.find(({ id }) => id === frozen.id)!;
  expect(progress.matchIndex).toBeLessThan(commitIndex);
  expect(progress.inflightBytes).toBeLessThan(10 * MIB);
  expect(logBytes).toBeLessThan(10 * MIB);

  cluster.thaw(frozen.id);
  await cluster.caughtUp(frozen.id);
});
