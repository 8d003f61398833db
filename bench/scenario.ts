import type { Defer } from '../src/cli/clean-up.js';
import type { BenchCluster } from './cluster.js';
import { Load, type Workload } from './load/load.js';
import { formatNumber } from './report/tables.js';
import type { Findings, Measurement } from './results.js';
import type { Settings } from './settings.js';

/** A smaller queue at the end of a fixed-rate load may be a passing stall. */
const OVERDUE_SHARE = 0.1;

/** What a scenario works with. It adds to `findings` as it goes, so that a failure loses none. */
export interface Run {
  readonly settings: Settings;
  readonly findings: Findings;
  readonly defer: Defer;
  readonly progress: (text: string) => void;
  /** Runs a part whose own deferred work is done as soon as it ends. */
  within(part: (run: Run) => Promise<void>): Promise<void>;
}

export interface Scenario {
  readonly description: string;
  /** Says why the scenario cannot run with these settings, if it cannot. */
  obstacle?(settings: Settings): string | undefined;
  run(run: Run): Promise<void>;
}

interface Case {
  readonly label: string;
  readonly workload: Workload;
  readonly callers: number;
  /** The share of the warm-up that it needs: all of it, unless an earlier case ran the same code. */
  readonly warmUpShare?: number;
  /** How many times longer than usual each repeat is. */
  readonly stretch?: number;
}

/** Starts a load that ends with the scenario at the latest, and warms it up. */
export async function startLoad(
  run: Run,
  { label, workload, callers, warmUpShare = 1 }: Case,
): Promise<Load> {
  const load = new Load(workload, callers, run.settings.rate);
  run.defer(() => load.abandon());
  const seconds = run.settings.warmUp * warmUpShare;
  if (seconds >= 1)
    run.progress(`Warming up for ${formatNumber(seconds)} s: ${label}, callers: ${callers}`);
  await load.warmUp(seconds);
  return load;
}

/** Warms a load up, measures it `repeats` times, lets it finish, and adds it to the findings. */
export async function measure(run: Run, cluster: BenchCluster, one: Case): Promise<Measurement> {
  const { label, callers, stretch = 1 } = one;
  const { seconds, repeats } = run.settings;
  const load = await startLoad(run, one);
  run.progress(
    `Measuring ${repeats} x ${formatNumber(seconds * stretch)} s: ${label}, callers: ${callers}`,
  );
  const measurement = await load.measure(label, cluster, async () => {
    for (let repeat = 0; repeat < repeats; repeat++) {
      await load.repeat(() => load.runFor(seconds * stretch));
    }
  });
  run.findings.measurements.push(measurement);
  const { overdue, transactions } = measurement;
  if (overdue > OVERDUE_SHARE * transactions) {
    run.findings.notes.push(
      `The load fell behind --rate (${label}, callers: ${callers}). Its latency grows with the ` +
        `length of the run, and leaves out ${formatNumber(overdue)} transactions that never began.`,
    );
  }
  return measurement;
}
