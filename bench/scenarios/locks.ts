import { BenchCluster } from '../cluster.js';
import { checkOneHolder, type Holders } from '../load/holders.js';
import { uniformKeys, zipfKeys } from '../load/keys.js';
import { LockWorkload, TWO_RESOURCES } from '../load/lock-workload.js';
import { shareOf, spreadOf, type Chart, type Measurement, type Spread } from '../results.js';
import { measure, type Run, type Scenario } from '../scenario.js';
import type { KeyChoice, Route, Settings } from '../settings.js';

/** One line of the chart. */
interface Series {
  readonly keys: KeyChoice;
  readonly route: Route;
  readonly callers: readonly number[];
}

const USUAL_CALLERS = 256;

/** Each begins with many callers, which warm the code up far sooner than one does. */
const SWEEP: readonly Series[] = [
  { keys: 'uniform', route: 'leader', callers: [256, 1024, 64, 16, 1] },
  { keys: 'uniform', route: 'follower', callers: [256, 16, 1] },
  { keys: 'zipf', route: 'leader', callers: [256, 1024, 16, 1] },
];

const KEYS = { uniform: uniformKeys, zipf: zipfKeys };

function labelOf(keys: KeyChoice, route: Route): string {
  return `${keys === 'zipf' ? 'Zipf' : keys} keys${route === 'follower' ? ' via a follower' : ''}`;
}

function plan({ sweep, keys, via, callers }: Settings): Series[] {
  if (sweep && !keys && !via)
    return SWEEP.map((one) => ({ ...one, callers: callers ?? one.callers }));
  const counts = callers ?? (sweep ? SWEEP[0]?.callers : undefined) ?? [USUAL_CALLERS];
  return (keys ?? (['uniform'] as const)).flatMap((choice) =>
    (via ?? (['leader'] as const)).map((route) => ({ keys: choice, route, callers: counts })),
  );
}

function charts(measurements: readonly Measurement[]): Chart[] {
  const labels = [...new Set(measurements.map(({ label }) => label))];
  const lines = (y: (one: Measurement) => Spread) =>
    ({
      kind: 'lines',
      xLabel: 'callers',
      series: labels.map((label) => ({
        label,
        points: measurements
          .filter((one) => one.label === label)
          .map((one) => ({ x: one.callers, ...y(one) })),
      })),
    }) as const;
  return [
    {
      ...lines((one) => one.transactionsPerSecond),
      name: 'locks-throughput',
      title: 'Throughput',
      unit: 'transactions a second',
      logarithmic: false,
    },
    {
      ...lines((one) => spreadOf([one.commitLatencyMs.p50])),
      name: 'locks-latency',
      title: 'Median time from begin to commit',
      unit: 'ms',
      logarithmic: true,
    },
  ];
}

async function measureSeries(run: Run, cluster: BenchCluster, series: Series): Promise<Holders[]> {
  const { keys, route } = series;
  const { measurements } = run.findings;
  const client = await cluster.connect(route);
  const workload = await LockWorkload.open(client, KEYS[keys]());
  for (const [position, callers] of series.callers.entries()) {
    const warmUpShare = measurements.length === 0 ? 1 : position === 0 ? 0.4 : 0.1;
    await measure(run, cluster, { label: labelOf(keys, route), workload, callers, warmUpShare });
  }
  const measured = measurements.splice(-series.callers.length);
  measurements.push(...measured.sort((a, b) => a.callers - b.callers));
  await client.close();
  return workload.holders;
}

export const locks: Scenario = {
  description: 'Begin, two branches of two keys each, commit and phase two.',

  async run(run) {
    const { measurements, figures, checks, notes } = run.findings;
    const cluster = await BenchCluster.open(run);
    const holders: Holders[] = [];
    await cluster.watchingForElections(async () => {
      for (const series of plan(run.settings)) {
        if (series.route === 'follower' && cluster.size === 1) {
          notes.push('A cluster of one has no follower to send the load through.');
        } else {
          holders.push(...(await measureSeries(run, cluster, series)));
        }
      }
    });
    checks.push(checkOneHolder(holders), await cluster.checkNoLockLeft(TWO_RESOURCES));

    const usual = (route: Route): Measurement | undefined =>
      measurements.find(
        ({ label, callers }) => label === labelOf('uniform', route) && callers === USUAL_CALLERS,
      );
    const [direct, forwarded] = [usual('leader'), usual('follower')];
    if (direct && forwarded) {
      const label = `Via a follower, against direct, at ${USUAL_CALLERS} callers`;
      figures.push(...shareOf(label, forwarded, direct, { atLeast: 60 }));
    }
    run.findings.charts.push(...charts(measurements));
  },
};
