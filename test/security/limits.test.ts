// Each limit is reached on a real node, and old work still ends.
import { credentials } from '@grpc/grpc-js';
import { beforeAll, expect, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { CoordinatorServiceClient } from '../../src/protocol/wire.js';
import { callAdmin } from '../../src/server/admin/admin-client.js';
import { failure } from '../client/support.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { client } from './support.js';

const handlers = { commit() {}, rollback() {} };
let address: string;

beforeAll(async () => {
  const settings = {
    maxTransactions: 3,
    maxBranches: 2,
    maxLocks: 4,
    maxLockWaiters: 1,
    maxConnections: 2,
  };
  [address] = (await startCluster({ nodes: 1, settings })).endpoints;
});

const refusal = async (call: Promise<unknown>) => (await failure(call, 'LIMIT_EXCEEDED')).message;

test('with every limit reached, new work is refused and old work ends', async () => {
  const tc = await client(address);
  const seats = await tc.resource('seats', handlers);
  const [holder, waiter, third] = [await tc.begin(), await tc.begin(), await tc.begin()];
  expect(await refusal(tc.begin())).toContain('3 unfinished transactions');

  await seats.register(holder.xid, { locks: ['a'] });
  await seats.register(holder.xid, { locks: ['b'] });
  expect(await refusal(seats.register(holder.xid))).toContain('2 branches');

  const forAnHour = { locks: ['a'], lockWaitMs: 3_600_000 };
  const waiting = seats.register(waiter.xid, forAnHour);
  expect(await refusal(seats.register(third.xid, forAnHour))).toMatch(/wait/);

  expect(await refusal(seats.register(third.xid, { locks: [...'cde'] }))).toContain('4 locks');
  await seats.register(third.xid, { locks: [...'cd'] });

  await third.rollback();
  await holder.commit();
  await waiting;
  await waiter.commit();
  for (const { xid } of [holder, waiter]) expect(await tc.waitFor(xid)).toBe('committed');
});

test('a burst of requests does not get past a limit', async () => {
  const tc = await eventually(() => client(address));
  const rooms = await tc.resource('rooms', handlers);
  async function burst<Value>(call: (key: string) => Promise<Value>): Promise<Value[]> {
    const results = await Promise.allSettled([...'abcdefghij'].map(call));
    const codes = results.flatMap((one) => (one.status === 'rejected' ? one.reason.code : []));
    expect(new Set(codes)).toEqual(new Set(['LIMIT_EXCEEDED']));
    return results.flatMap((one) => (one.status === 'fulfilled' ? [one.value] : []));
  }

  const open = await burst(() => tc.begin());
  expect(open).toHaveLength(3);
  expect(await burst(() => rooms.register(open[0].xid))).toHaveLength(2);
  const threeKeys = (key: string) => ({ locks: [`${key}1`, `${key}2`, `${key}3`] });
  expect(await burst((key) => rooms.register(open[1].xid, threeKeys(key)))).toHaveLength(1);
  await Promise.all(open.map((tx) => tx.rollback()));
});

test('a node that is full of clients refuses the next, and still takes single calls', async () => {
  const [first, second] = [
    await eventually(() => client(address)),
    await eventually(() => client(address)),
  ];
  const { xid } = await first.begin();
  expect(await refusal(connect(address, { connectTimeoutMs: 3_600_000 }))).toContain('2 clients');

  const grpc = new CoordinatorServiceClient(address, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  const error = await new Promise((done) => grpc.commit({ xid, waitMs: 0 }, done));
  grpc.close();
  expect(error).toBeNull();
  expect(await first.waitFor(xid)).toBe('committed');
  expect((await callAdmin(address, 'nodeStatus', {}, 30_000)).serving).toBe(true);

  await second.close();
  await eventually(() => client(address));
});
