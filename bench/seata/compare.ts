/** Seata and Quorate in turn, on one machine and with one workload. */
import { required } from '../../src/common/assert.js';
import type { Spread } from '../results.js';
import { JavaDriver, type Plan } from './driver.js';
import { loopbackNames } from './java.js';
import { benchSdk, startQuorate, type SdkResult } from './quorate-cluster.js';
import { SeataCluster } from './seata-cluster.js';
import { killLeaders, repeat, warmUp, type OwnCluster, type Series } from './series.js';
import * as settings from './settings.js';

export interface CompareOptions {
  readonly seataClassPath: string;
  /** For Seata's servers. Quorate has one JVM to warm instead of four, and gets a third of it. */
  readonly warmUp: number;
  readonly seconds: number;
  readonly repeats: number;
  readonly rounds: number;
}

export interface Row {
  readonly label: string;
  readonly seata: Spread;
  readonly javaOnQuorate: Spread;
  readonly sdk: Spread;
}

interface JavaSide {
  readonly warmUpRates: readonly number[];
  readonly series: readonly Series[];
}

interface Comparison {
  readonly rows: readonly Row[];
  readonly seata: JavaSide;
  readonly javaOnQuorate: JavaSide;
  readonly sdk: readonly SdkResult[];
}

type Measure = (driver: JavaDriver, cluster: OwnCluster) => Promise<Series[]>;

const LOCKS = { workload: 'locks', callers: 256, seconds: 1 } as const;
const HOT_ROW_CALLERS = 64;

/** One cluster runs at a time, and each gets a driver of its own. */
async function onBoth(
  options: CompareOptions,
  { server, client, warmUpCallers }: settings.Variant,
  measure: Measure,
): Promise<Pick<Comparison, 'seata' | 'javaOnQuorate'>> {
  async function on(cluster: OwnCluster, warmUpSeconds: number): Promise<JavaSide> {
    let driver: JavaDriver | undefined;
    try {
      driver = await JavaDriver.start(
        { registry: 'raft', addresses: cluster.httpAddresses },
        { ...(await loopbackNames()), ...client },
        settings.CLIENT_JVM,
      );
      const warmUpRates = await warmUp(
        driver,
        { ...LOCKS, callers: warmUpCallers },
        warmUpSeconds,
        cluster.pids,
      );
      return { warmUpRates, series: await measure(driver, cluster) };
    } finally {
      await driver?.stop();
      await cluster.stop();
    }
  }

  console.error("Seata's client on Seata");
  const seataCluster = await SeataCluster.start({
    classPath: options.seataClassPath,
    settings: { ...settings.SERVER_SETTINGS, ...server },
    jvm: settings.SERVER_JVM,
  });
  const seata = await on(seataCluster, options.warmUp);
  console.error("Seata's client on Quorate");
  return { seata, javaOnQuorate: await on(await startQuorate(), options.warmUp / 3) };
}

function rowsOf(
  { seata, javaOnQuorate }: Pick<Comparison, 'seata' | 'javaOnQuorate'>,
  describe: (plan: Plan) => [label: string, sdk: Spread | undefined],
): Row[] {
  return seata.series.map(({ plan, figure }, position) => {
    const [label, sdk] = describe(plan);
    return {
      label,
      seata: figure,
      javaOnQuorate: required(javaOnQuorate.series[position], `${label} on Quorate`).figure,
      sdk: required(sdk, `${label} with the SDK`),
    };
  });
}

export async function compareThroughput(options: CompareOptions): Promise<Comparison> {
  const { seconds, repeats } = options;
  const java = await onBoth(options, settings.THROUGHPUT, async (driver, { pids }) => {
    const series = [await repeat(driver, { ...LOCKS, seconds }, repeats, pids)];
    for (const lockRetryMs of settings.LOCK_RETRIES_MS) {
      const hotRow = { workload: 'hot-row', callers: HOT_ROW_CALLERS, lockRetryMs } as const;
      series.push(await repeat(driver, { ...hotRow, seconds: seconds / 2 }, repeats, pids));
    }
    return series;
  });
  console.error('The SDK on Quorate');
  const locks = await benchSdk('locks', { seconds: seconds / 2, repeats });
  const hotRow = await benchSdk('hot-row', { seconds: seconds / 2, repeats });
  const rows = rowsOf(java, (plan) =>
    plan.workload === 'hot-row'
      ? [
          `hot-row a second, polled every ${plan.lockRetryMs} ms`,
          hotRow.measurements[0]?.transactionsPerSecond,
        ]
      : ['locks a second', locks.measurements[0]?.transactionsPerSecond],
  );
  return { rows, ...java, sdk: [locks, hotRow] };
}

export async function compareFailover(options: CompareOptions): Promise<Comparison> {
  const { rounds } = options;
  const java = await onBoth(options, settings.FAILOVER, async (driver, cluster) => [
    await killLeaders(driver, cluster, rounds),
  ]);
  console.error('The SDK on Quorate');
  const sdk = await benchSdk('failover', { faults: 'kill', rounds, repeats: 1, seconds: 1 });
  const pause = sdk.figures.find(({ unit }) => unit === 'ms');
  return { rows: rowsOf(java, () => ['pause after kill -9, in ms', pause]), ...java, sdk: [sdk] };
}
