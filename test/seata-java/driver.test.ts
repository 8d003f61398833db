/** The load driver of bench/seata, at a size that proves only that it works. */
import { beforeAll, expect, test } from 'vitest';
import { JavaDriver } from '../../bench/seata/driver.js';
import { LIGHT_JVM, loopbackNames } from '../../bench/seata/java.js';
import { killLeaders } from '../../bench/seata/series.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { SET_UP_MS } from './build.js';

let cluster: TestCluster;
let driver: JavaDriver;

beforeAll(async () => {
  cluster = await startCluster();
  const addresses = cluster.nodes.map(({ httpAddress }) => httpAddress);
  const settings = {
    ...(await loopbackNames()),
    // A request that meets the kill waits this long.
    'transport.rpcTmRequestTimeout': 8000,
    'transport.rpcRmRequestTimeout': 8000,
  };
  driver = await JavaDriver.start({ registry: 'raft', addresses }, settings, LIGHT_JVM);
  return () => driver.stop();
}, SET_UP_MS);

test.each([
  { workload: 'locks', callers: 8, seconds: 1 },
  { workload: 'hot-row', callers: 8, seconds: 1, lockRetryMs: 10 },
] as const)('$workload counts each commit once, after its phase two', async (plan) => {
  const result = await driver.run(plan);
  expect(result).toMatchObject({ firstError: null, errors: 0, undone: 0, unfinished: 0 });
  expect(result.commitsByCaller).toHaveLength(8);
  expect(result.transactions).toBeGreaterThan(0);
  expect(result.transactions).toBe(result.commitsByCaller.reduce((sum, count) => sum + count));
});

test('C02: no commit that returned under load is undone by a kill of the leader', async () => {
  const { id } = await cluster.leader();
  const victim = { kill: () => cluster.kill(id), revive: () => cluster.restart(id) };
  const { runs } = await killLeaders(driver, { leader: async () => victim }, 1);
  expect(runs).toMatchObject([{ undone: 0, unfinished: 0 }]);
  expect(runs[0].transactions).toBeGreaterThan(0);
  expect((await cluster.leader()).id).not.toBe(id);
});
