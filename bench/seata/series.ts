/** Repeated runs of the Java driver. */
import { setTimeout as sleep } from 'node:timers/promises';
import { spreadOf, type ProcessUsage, type Spread } from '../results.js';
import { readProcess, usageBetween, type Reading } from '../usage.js';
import type { JavaDriver, JavaResult, Plan } from './driver.js';

export interface Series {
  readonly plan: Plan;
  /** Transactions a second, or for `failover` the longest pause in milliseconds. */
  readonly figure: Spread;
  readonly runs: readonly JavaResult[];
  readonly processes: readonly ProcessUsage[];
}

export interface Victim {
  kill(): Promise<unknown>;
  revive(): Promise<unknown>;
}

/** A cluster that this process started. */
export interface OwnCluster {
  readonly httpAddresses: readonly string[];
  readonly pids: readonly number[];
  /** Waits until every node runs, and they agree on a leader. */
  leader(): Promise<Victim>;
  stop(): Promise<void>;
}

/** Short steps show when the JIT compilers have settled, and bound what phase two can fall behind. */
const WARM_UP_STEP_SECONDS = 10;
const FAILOVER: Plan = { workload: 'failover', seconds: 1.5, perSecond: 100 };
const KILL_AFTER_MS = 500;

/** Gives the rate of each step. */
export async function warmUp(driver: JavaDriver, plan: Plan, seconds: number): Promise<number[]> {
  const rates: number[] = [];
  const endMs = performance.now() + seconds * 1000;
  for (let left = seconds; left >= 1; left = (endMs - performance.now()) / 1000) {
    const step = { ...plan, seconds: Math.min(left, WARM_UP_STEP_SECONDS) };
    rates.push((await driver.run(step)).transactionsPerSecond);
    console.error(`  warming up: ${String(rates.at(-1))} a second`);
  }
  return rates;
}

export async function repeat(
  driver: JavaDriver,
  plan: Plan,
  repeats: number,
  nodePids: readonly number[] = [],
): Promise<Series> {
  const read = (): Promise<Reading[]> =>
    Promise.all([
      readProcess('client', driver.pid),
      ...nodePids.map((pid, position) => readProcess(`node ${position + 1}`, pid)),
    ]);
  const before = await read();
  const runs: JavaResult[] = [];
  while (runs.length < repeats) {
    const run = await driver.run(plan);
    console.error(`  ${plan.workload}: ${run.transactionsPerSecond} a second`);
    runs.push(run);
  }
  const figure = spreadOf(runs.map((run) => run.transactionsPerSecond));
  return { plan, figure, runs, processes: usageBetween(before, await read()) };
}

export async function killLeaders(
  driver: JavaDriver,
  cluster: Pick<OwnCluster, 'leader'>,
  rounds: number,
): Promise<Series> {
  const runs: JavaResult[] = [];
  while (runs.length < rounds) {
    const leader = await cluster.leader();
    const killed = sleep(KILL_AFTER_MS).then(() => leader.kill());
    const [run] = await Promise.all([driver.run(FAILOVER), killed]);
    console.error(`  a pause of ${Math.round(run.longestPauseMs)} ms, with ${run.errors} errors`);
    if (runs.push(run) < rounds) await leader.revive();
  }
  const figure = spreadOf(runs.map((run) => run.longestPauseMs));
  return { plan: FAILOVER, figure, runs, processes: [] };
}
