/** Each of the benchmark's checks is shown the fault that it is there to find. */
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { BenchCluster } from '../../bench/cluster.js';
import { checkOneHolder } from '../../bench/load/holders.js';
import { oneKey } from '../../bench/load/keys.js';
import { LockWorkload } from '../../bench/load/lock-workload.js';
import { Tally } from '../../bench/load/tally.js';
import { describeSetting } from '../../bench/machine.js';
import { failuresOf } from '../../bench/results.js';
import { checkNobodyStarved } from '../../bench/scenarios/hot-row.js';
import * as java from '../../bench/seata/series.js';
import { runSuite } from '../../bench/suite.js';
import { connect, type Client } from '../../src/client/index.js';
import { LockTable } from '../../src/coordinator/lock-table.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';

let endpoints: string[];
let client: Client;

beforeAll(async () => {
  ({ endpoints } = await startCluster({ nodes: 1 }));
  client = await connect(endpoints);
});
afterAll(() => client.close());

/** The client, with other options for each `register` and other handlers for each resource. */
function altered({ options = (given) => given, handlers = (given) => given }) {
  return {
    begin: () => client.begin(),
    async resource(name, given, resourceOptions) {
      const resource = await client.resource(name, handlers(given, name), resourceOptions);
      return { register: (xid, asked) => resource.register(xid, options(asked)) };
    },
  } as Client;
}

const crowd = (workload: LockWorkload) =>
  Promise.all(Array.from({ length: 8 }, () => workload.transact(performance.now(), new Tally())));

test('a key that is granted to two callers is found, and one that is handed on is not', async () => {
  const locked = await LockWorkload.open(client, oneKey(), ['locked']);
  await crowd(locked);
  expect(checkOneHolder(locked.holders).failure).toBeNull();

  const unlocked = await LockWorkload.open(altered({ options: () => ({}) }), oneKey(), ['open']);
  await eventually(async () => {
    await crowd(unlocked);
    expect(checkOneHolder(unlocked.holders).failure).toMatch(/granted \d+ times, first account:0/);
  });
});

test("a lock that is left is found, and one in another service's scope is not", async () => {
  const cluster = await BenchCluster.open({ settings: { endpoints } });
  const resource = await client.resource('left', { commit() {}, rollback() {} });
  const transaction = await client.begin();
  await resource.register(transaction.xid, { locks: ['key'] });

  expect((await cluster.checkNoLockLeft(['other', 'left'], 0)).failure).toBe(
    `${transaction.xid} still holds key in left.`,
  );
  expect((await cluster.checkNoLockLeft(['other'], 0)).failure).toBeNull();
  await transaction.rollback();
  expect((await cluster.checkNoLockLeft(['left'])).failure).toBeNull();
});

test('a transaction counts only when both branches have had their phase two', async () => {
  let open!: () => void;
  const gate = new Promise<void>((resolve) => (open = resolve));
  let committed = 0;
  const handlers = (given, name) => ({
    ...given,
    async commit(branch) {
      if (name === 'slow') await gate;
      // Phase two may be delivered twice.
      given.commit(branch);
      given.commit(branch);
      committed++;
    },
  });
  const workload = await LockWorkload.open(altered({ handlers }), oneKey(), ['quick', 'slow']);
  const tally = new Tally();
  await workload.transact(performance.now(), tally);
  await eventually(() => committed === 1);
  expect([tally.finished, workload.unfinished]).toEqual([0, 1]);
  open();
  await eventually(() => committed === 2);
  expect([tally.finished, workload.unfinished]).toEqual([1, 0]);
});

test('a starved caller is found', () => {
  expect(checkNobodyStarved([0, 1, 1]).failure).toBeNull();
  expect(checkNobodyStarved([99, 100, 100]).failure).toBeNull();
  expect(checkNobodyStarved([3, 100, 100]).failure).toBe('One committed 3 times, and another 100.');
});

test('a lock table that grants everything and releases nothing fails the run', async () => {
  const { acquire } = LockTable.prototype;
  onTestFinished(() => void vi.restoreAllMocks());
  vi.spyOn(LockTable.prototype, 'release').mockReturnValue();
  vi.spyOn(LockTable.prototype, 'acquire').mockImplementation(function (...args) {
    return acquire.apply(this, args) || true;
  });
  const settings = { held: 100, seconds: 0.01, repeats: 1, warmUp: 0, nodes: 1 };
  const report = await runSuite(['lock-table'], settings, {
    defer() {},
    progress() {},
    onResult() {},
  });
  expect(failuresOf(report)).toEqual([
    expect.stringContaining('"No key had two holders" failed'),
    expect.stringContaining('"No lock is left" failed'),
  ]);
});

test('a run of the lock table alone reports no cluster and no callers', async () => {
  const setting = await describeSetting(['lock-table'], { nodes: 3 });
  expect(Object.keys(setting)).toEqual(['Machine', 'System', 'Versions']);
  expect(await describeSetting(['locks', 'lock-table'], { nodes: 3 })).toHaveProperty('Cluster');
});

test("a rate of Java's that came with failures fails the run, and a failover's do not", () => {
  const clean = { conflicts: 5, errors: 0, undone: 0, unfinished: 0, firstError: null };
  const runs = [clean, { ...clean, errors: 2, firstError: 'Timeout' }, { ...clean, unfinished: 1 }];
  expect(java.failuresOf({ plan: { workload: 'locks' }, runs })).toEqual([
    'A run of locks ended with 5 conflicts, 2 errors, 0 undone and 0 unfinished. Timeout',
    'A run of locks ended with 5 conflicts, 0 errors, 0 undone and 1 unfinished.',
  ]);
  expect(java.failuresOf({ plan: { workload: 'failover' }, runs })).toEqual([]);
});
