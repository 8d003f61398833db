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

const BURST_SECONDS = 4;
const IDLE_POLL_MS = 200;
const IDLE_CPU_PERCENT = 50;
const FAILOVER: Plan = { workload: 'failover', seconds: 1.5, perSecond: 100 };
const KILL_AFTER_MS = 500;

function mishaps({ conflicts, errors, undone, unfinished }: JavaResult): string {
  return `with ${conflicts} conflicts, ${errors} errors, ${undone} undone and ${unfinished} unfinished`;
}

/** Why the rate of a series cannot be trusted. With a killed leader, failures are the finding. */
export function failuresOf({ plan, runs }: Series): string[] {
  if (plan.workload === 'failover') return [];
  return runs
    .filter(({ errors, undone, unfinished }) => errors + undone + unfinished > 0)
    .map((run) =>
      `A run of ${plan.workload} ended ${mishaps(run)}. ${run.firstError ?? ''}`.trim(),
    );
}

function readAll(driver: JavaDriver, nodePids: readonly number[]): Promise<Reading[]> {
  return Promise.all([
    readProcess('client', driver.pid),
    ...nodePids.map((pid, position) => readProcess(`node ${position + 1}`, pid)),
  ]);
}

async function areBusy(driver: JavaDriver, nodePids: readonly number[]): Promise<boolean> {
  const before = await readAll(driver, nodePids);
  await sleep(IDLE_POLL_MS);
  const usage = usageBetween(before, await readAll(driver, nodePids));
  return usage.reduce((sum, { cpuPercent }) => sum + (cpuPercent ?? 0), 0) > IDLE_CPU_PERCENT;
}

/**
 * Gives the rate of each burst. Under steady load a JVM's compiler gets no more CPU than any of its
 * hundreds of threads, so after each burst it has the machine to itself until it is done.
 */
export async function warmUp(
  driver: JavaDriver,
  plan: Plan,
  seconds: number,
  nodePids: readonly number[] = [],
): Promise<number[]> {
  const rates: number[] = [];
  const endMs = performance.now() + seconds * 1000;
  const isOver = (): boolean => performance.now() >= endMs;
  while (!isOver()) {
    const burst = { ...plan, seconds: Math.min(seconds, BURST_SECONDS) };
    rates.push((await driver.run(burst)).transactionsPerSecond);
    console.error(`  warming up: ${String(rates.at(-1))} a second`);
    while (!isOver() && (await areBusy(driver, nodePids)));
  }
  return rates;
}

export async function repeat(
  driver: JavaDriver,
  plan: Plan,
  repeats: number,
  nodePids: readonly number[] = [],
): Promise<Series> {
  const before = await readAll(driver, nodePids);
  const runs: JavaResult[] = [];
  while (runs.length < repeats) {
    const run = await driver.run(plan);
    console.error(`  ${plan.workload}: ${run.transactionsPerSecond} a second, ${mishaps(run)}`);
    runs.push(run);
  }
  const figure = spreadOf(runs.map((run) => run.transactionsPerSecond));
  return { plan, figure, runs, processes: usageBetween(before, await readAll(driver, nodePids)) };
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
    console.error(`  a pause of ${Math.round(run.longestPauseMs)} ms, ${mishaps(run)}`);
    if (runs.push(run) < rounds) await leader.revive();
  }
  const figure = spreadOf(runs.map((run) => run.longestPauseMs));
  return { plan: FAILOVER, figure, runs, processes: [] };
}
