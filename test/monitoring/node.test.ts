/** What a running node shows to machines: its logs, probes, metrics, health and reflection. */
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { credentials, makeClientConstructor } from '@grpc/grpc-js';
import { service as healthService } from 'grpc-health-check';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { NeedsAttentionError } from '../../src/client/index.js';
import { callAdmin } from '../../src/server/admin/admin-client.js';
import { OperatorAction } from '../../src/server/admin/wire.js';
import { clientOf, failure, gate, LONG_MS, recorded } from '../client/support.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';

const BRANCH_LIMIT = 3;
let cluster: TestCluster;
beforeAll(async () => {
  cluster = await startCluster({ settings: { maxBranches: BRANCH_LIMIT } });
});

const get = (node, path) => fetch(`http://${node.httpAddress}${path}`);

/** A node's samples, by their names without `quorate_` and with their labels. */
async function scrape(node): Promise<Record<string, number>> {
  const text = await (await get(node, '/metrics')).text();
  const samples = [...text.matchAll(/^quorate_(\S+) (\S+)$/gm)];
  return Object.fromEntries(samples.map(([, name, value]) => [name, Number(value)]));
}

/** Gives a function that says by how much the sum over all nodes has grown since. */
async function watchGrowth() {
  const scrapeAll = () => Promise.all(cluster.nodes.map(scrape));
  const sum = (scrapes, name) => scrapes.reduce((total, one) => total + one[name], 0);
  const before = await scrapeAll();
  return async (expected: Record<string, number>) => {
    const now = await scrapeAll();
    const growth = Object.keys(expected).map((name) => [name, sum(now, name) - sum(before, name)]);
    expect(Object.fromEntries(growth)).toEqual(expected);
  };
}

const expectAtLeader = (expected) =>
  eventually(async () => expect(await scrape(await cluster.leader())).toMatchObject(expected));

function healthOf(node) {
  const Health = makeClientConstructor(healthService, 'Health');
  const client = new Health(node.address, credentials.createInsecure());
  onTestFinished(() => client.close());
  return client;
}

test('a node logs JSON lines, and nothing about work that goes well', async () => {
  const tc = await clientOf(cluster.endpoints);
  const seats = await recorded(tc);
  for (let round = 0; round < 50; round++) {
    await tc.transaction(({ xid }) => seats.register(xid, { locks: ['1A'] }).catch(() => {}));
  }
  await (await tc.begin()).rollback();
  for (const path of ['/healthz', '/readyz', '/metrics']) await get(cluster.nodes[0], path);

  for (const line of cluster.log().split('\n')) {
    expect(JSON.parse(line)).toMatchObject({
      level: 'info',
      time: expect.stringMatching(/^\d{4}-\d\d-\d\dT/),
      node: expect.stringMatching(/^n\d$/),
      msg: expect.stringMatching(/^(Listening|Connected to node|Node n\d leads|.*\bfound)/i),
    });
  }
});

test('every metric is documented, and every documented metric is there', async () => {
  const response = await get(await cluster.leader(), '/metrics');
  expect(response.headers.get('content-type')).toMatch(/^text\/plain; version=0\.0\.4/);
  const served = [...(await response.text()).matchAll(/^# TYPE (\S+)/gm)].map(([, name]) => name);
  const manual = readFileSync(new URL('../../docs/monitoring.md', import.meta.url), 'utf8');
  const documented = [...manual.matchAll(/^\| `(quorate_\w+)/gm)].map(([, name]) => name);
  expect(served.sort()).toEqual(documented.sort());
});

test('each transaction is counted once in the cluster, by its outcome', async () => {
  const tc = await clientOf((await cluster.followers())[0].address);
  const seats = await recorded(tc);
  const expectGrowth = await watchGrowth();

  await tc.transaction(() => {});
  await tc.transaction(({ xid }) => seats.register(xid));
  await (await tc.begin()).rollback();
  await tc.waitFor((await tc.begin({ timeoutMs: 300 })).xid);
  const trip = await tc.saga('trip', (saga) => saga.step('hotel', { run: () => 1 }));
  await (await trip.start(undefined)).result();

  await expectGrowth({
    transactions_begun_total: 5,
    'transactions_decided_total{outcome="commit"}': 3,
    'transactions_decided_total{outcome="requested"}': 1,
    'transactions_decided_total{outcome="timeout"}': 1,
    transaction_seconds_count: 5,
    'transaction_seconds_bucket{le="+Inf"}': 5,
  });
  const atLeader = await scrape(await cluster.leader());
  expect(atLeader.transaction_seconds_sum).toBeGreaterThanOrEqual(0.3);
  expect(atLeader['transaction_seconds_bucket{le="0.25"}']).toBeLessThan(
    atLeader.transaction_seconds_count,
  );
  for (const times of ['raft_commit', 'storage_sync', 'event_loop_delay']) {
    expect(atLeader[`${times}_seconds_count`]).toBeGreaterThan(0);
  }
});

test('lock waits, lock failures and refusals are counted', async () => {
  const tc = await clientOf(cluster.endpoints);
  const seats = await recorded(tc);
  const expectGrowth = await watchGrowth();
  const [first, second] = [await tc.begin(), await tc.begin()];
  await seats.register(first.xid, { locks: ['a'] });
  await seats.register(second.xid, { locks: ['b'] });

  await failure(seats.register(second.xid, { locks: ['a'] }), 'LOCK_CONFLICT');
  const waiting = failure(
    seats.register(second.xid, { locks: ['a'], lockWaitMs: LONG_MS }),
    'LOCK_CONFLICT',
  );
  await expectAtLeader({ lock_waiters: 1, locks_held: 2, transactions_unfinished: 2 });
  await failure(seats.register(first.xid, { locks: ['b'], lockWaitMs: LONG_MS }), 'DEADLOCK');
  await Promise.all([first.rollback(), waiting]);
  for (let count = 1; count < BRANCH_LIMIT; count++) await seats.register(second.xid);
  await failure(seats.register(second.xid), 'LIMIT_EXCEEDED');
  await second.commit({ waitMs: LONG_MS });

  await expectGrowth({
    'lock_failures_total{reason="conflict"}': 1,
    'lock_failures_total{reason="deadlock"}': 1,
    'lock_failures_total{reason="holder-rolling-back"}': 1,
    lock_wait_seconds_count: 1,
    'requests_refused_total{code="LIMIT_EXCEEDED"}': 1,
  });
});

test('the phase-two backlog counts branches, and no running saga', async () => {
  const tc = await clientOf(cluster.endpoints);
  const step = gate();
  const slow = await tc.saga('slow', (saga) => saga.step('wait', { run: () => step.opened }));
  const run = await slow.start(undefined);
  await expectAtLeader({ sagas_running: 1, phase_two_backlog: 0, transaction_oldest_seconds: 0 });

  const gone = await recorded(tc);
  const tx = await tc.begin();
  await gone.register(tx.xid);
  await gone.close();
  await tx.commit();
  await expectAtLeader({ phase_two_backlog: 1, phase_two_unserved: 1 });
  expect((await scrape(await cluster.leader())).transaction_oldest_seconds).toBeGreaterThan(0);

  const expectGrowth = await watchGrowth();
  let failures = 2;
  const commit = () => (failures-- > 0 ? Promise.reject(new Error('Not yet.')) : undefined);
  await recorded(tc, { name: gone.name, commit });
  step.open();
  await Promise.all([run.result(), tc.waitFor(tx.xid)]);
  await expectGrowth({ phase_two_retries_total: 2 });
  await expectAtLeader({ sagas_running: 0, phase_two_backlog: 0, phase_two_unserved: 0 });
});

test('a transaction that needs attention is shown by whoever leads, until it is resolved', async () => {
  const tc = await clientOf(cluster.endpoints);
  const rollback = ({ override }) => {
    if (!override) throw new NeedsAttentionError('The row has changed.');
  };
  const { xid } = await tc.begin();
  const { branchId } = await (await recorded(tc, { rollback })).register(xid);
  const operate = (action) => {
    const request = { xid, action, operator: 'test', reason: 'test', branchId };
    return callAdmin(cluster.endpoints[0], 'operateTransaction', request, LONG_MS);
  };
  await operate(OperatorAction.ROLLBACK);
  await expectAtLeader({ transactions_needing_attention: 1 });

  const [old, [next]] = [await cluster.leader(), await cluster.followers()];
  const changes = (await scrape(old)).raft_leader_changes_total;
  await cluster.makeLeader(next.id);
  await expectAtLeader({ transactions_needing_attention: 1, raft_is_leader: 1 });
  await eventually(async () => {
    const now = await scrape(old);
    expect(now).toMatchObject({ transactions_needing_attention: 0, raft_is_leader: 0 });
    expect(now.raft_leader_changes_total).toBeGreaterThan(changes);
  });

  await operate(OperatorAction.KEEP);
  await tc.waitFor(xid);
  await expectAtLeader({ transactions_needing_attention: 0 });
});

test('a tool that has no proto files finds the services by reflection, and calls them', async () => {
  const buf = async (method, ...flags) => {
    const url = `http://${cluster.endpoints[0]}${method}`;
    const { stdout } = await promisify(execFile)(process.execPath, [
      ...['node_modules/@bufbuild/buf/bin/buf', 'curl', '--protocol', 'grpc'],
      ...['--http2-prior-knowledge', ...flags, url],
    ]);
    return stdout;
  };
  expect((await buf('', '--list-services')).trim().split('\n')).toEqual([
    'grpc.health.v1.Health',
    'quorate.v1.AdminService',
    'quorate.v1.BackupService',
    'quorate.v1.CoordinatorService',
  ]);
  const begun = await buf('/quorate.v1.CoordinatorService/Begin', '-d', '{"timeoutMs": 9000}');
  const shown = await buf(
    '/quorate.v1.AdminService/ShowTransaction',
    ...['-d', begun, '--reflect-protocol', 'grpc-v1alpha'],
  );
  expect(JSON.parse(shown).summary.xid).toBe(JSON.parse(begun).xid);
  expect(await buf('/grpc.health.v1.Health/Check')).toContain('"SERVING"');
});

test('a node that waits to join is alive, and not ready', async () => {
  const joiner = await cluster.launchJoiner();
  expect((await get(joiner, '/healthz')).status).toBe(200);
  const readiness = await get(joiner, '/readyz');
  expect(readiness.status).toBe(503);
  expect((await readiness.json()).reason).toMatch(/waiting to become part of a cluster/);
  expect(await scrape(joiner)).toMatchObject({ ready: 0, raft_has_leader: 0 });
  await cluster.kill(joiner.id);
});

test('as nodes die the lag shows, and the last one is not ready until a majority is back', async () => {
  const [leader, [first, second]] = [await cluster.leader(), await cluster.followers()];
  const statuses = [];
  const watch = healthOf(leader).watch({ service: '' });
  watch.on('data', ({ status }) => statuses.push(status)).on('error', () => {});
  await eventually(() => expect(statuses.at(-1)).toBe('SERVING'));

  await cluster.kill(first.id);
  await (await clientOf(leader.address)).transaction(() => {});
  const figures = await scrape(leader);
  expect(figures[`raft_follower_lag_entries{follower="${first.id}"}`]).toBeGreaterThan(0);
  expect(figures[`raft_follower_lag_entries{follower="${second.id}"}`]).toBe(0);
  expect(figures[`raft_follower_silent_seconds{follower="${first.id}"}`]).toBeGreaterThan(0);

  await cluster.kill(second.id);
  await eventually(() => expect(statuses.at(-1)).toBe('NOT_SERVING'));
  const readiness = await get(leader, '/readyz');
  expect(readiness.status).toBe(503);
  expect(await readiness.json()).toEqual({ ready: false, reason: 'It knows no leader.' });
  expect((await get(leader, '/healthz')).status).toBe(200);

  await cluster.restart(second.id);
  await eventually(() => expect(statuses.at(-1)).toBe('SERVING'));
  await eventually(async () => expect((await get(second, '/readyz')).status).toBe(200));
  watch.cancel();
});
