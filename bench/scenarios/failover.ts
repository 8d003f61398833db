import type { LocalCluster } from '../../src/cli/local/local-cluster.js';
import { askCluster } from '../../src/cli/remote.js';
import { required } from '../../src/common/assert.js';
import { BenchCluster } from '../cluster.js';
import { checkOneHolder } from '../load/holders.js';
import { uniformKeys } from '../load/keys.js';
import type { Load } from '../load/load.js';
import { LockWorkload, TWO_RESOURCES } from '../load/lock-workload.js';
import { figure, type Figure } from '../results.js';
import { measure, startLoad, type Run, type Scenario } from '../scenario.js';
import type { FaultName } from '../settings.js';
import { waitUntil } from '../wait-until.js';

interface Fault {
  readonly label: string;
  readonly targetMs: number;
  /** Returns once the node can commit nothing more as the leader. */
  strike(nodes: LocalCluster, leaderId: string): unknown;
  repair(nodes: LocalCluster, leaderId: string): unknown;
}

const FAULTS: Record<FaultName, Fault> = {
  kill: {
    label: 'kill -9',
    targetMs: 500,
    strike: (nodes, id) => nodes.kill(id, 'SIGKILL'),
    repair: (nodes, id) => nodes.restart(id),
  },
  freeze: {
    label: 'frozen leader',
    targetMs: 2000,
    strike: (nodes, id) => nodes.freeze(id),
    repair: (nodes, id) => nodes.thaw(id),
  },
  transfer: {
    label: 'leader transfer',
    targetMs: 100,
    strike: (nodes, id) =>
      askCluster({ endpoints: [nodes.node(id).address] }, 'transferLeadership', { id: '' }),
    repair: () => undefined,
  },
  stop: {
    label: 'SIGTERM',
    targetMs: 100,
    strike: (nodes, id) => nodes.kill(id, 'SIGTERM'),
    repair: (nodes, id) => nodes.restart(id),
  },
};

const USUAL_CALLERS = 64;
const OVERLOAD_FACTOR = 16;
const RECOVERY_LIMIT_MS = 60_000;
const RECOVERY_POLL_MS = 100;
/** A second pause may follow the first, as the client moves on to the new leader. */
const AFTERMATH_SECONDS = 0.25;

/** Waits until every node follows one leader, and has all that was committed a moment ago. */
async function awaitWhole(cluster: BenchCluster): Promise<string> {
  let [leaderId, wanted] = ['', Infinity];
  const whole = async (): Promise<boolean> => {
    const { leader, nodes } = await cluster.status();
    if (leader === null) return false;
    const caughtUp =
      leader === leaderId && nodes.every((node) => (node.appliedIndex ?? 0) >= wanted);
    [leaderId, wanted] = [leader, Math.max(...nodes.map((node) => node.commitIndex ?? 0))];
    return caughtUp;
  };
  if (await waitUntil(whole, RECOVERY_LIMIT_MS, RECOVERY_POLL_MS)) return leaderId;
  throw new Error(`A node had not caught up after ${RECOVERY_LIMIT_MS / 1000} seconds.`);
}

/** Waits for more transactions than can have been under way, which only a new leader can serve. */
async function awaitService(load: Load, callers: number): Promise<void> {
  const wanted = load.tally.finished + 2 * callers + 1;
  if (!(await waitUntil(() => load.tally.finished >= wanted, RECOVERY_LIMIT_MS))) {
    throw new Error(`The cluster did not serve again in ${RECOVERY_LIMIT_MS / 1000} seconds.`);
  }
  await load.runFor(AFTERMATH_SECONDS);
}

async function measureFault(
  run: Run,
  cluster: BenchCluster,
  workload: LockWorkload,
  fault: Fault,
): Promise<Figure> {
  const { label } = fault;
  const { rounds, callers: [callers = USUAL_CALLERS] = [] } = run.settings;
  const nodes = required(cluster.own, 'a cluster of our own');
  const load = await startLoad(run, { label, workload, callers, warmUpShare: 0 });
  const pausesMs: number[] = [];
  let leaderId = await awaitWhole(cluster);
  const measurement = await load.measure(label, cluster, async () => {
    for (let round = 1; round <= rounds; round++) {
      load.tally.takeLongestPauseMs();
      const pauseMs = await load.repeat(async () => {
        await fault.strike(nodes, leaderId);
        await awaitService(load, callers);
      });
      pausesMs.push(pauseMs);
      run.progress(`${label}, ${round} of ${rounds}: a pause of ${Math.round(pauseMs)} ms`);
      await fault.repair(nodes, leaderId);
      leaderId = await awaitWhole(cluster);
    }
  });
  run.findings.measurements.push(measurement);
  return figure(`Pause: ${label}`, 'ms', pausesMs, { atMost: fault.targetMs });
}

export const failover: Scenario = {
  description:
    'The longest time without a commit, when the leader is lost under the load of "locks".',

  obstacle({ endpoints, nodes, rate }) {
    if (endpoints)
      return 'It kills nodes, so it runs only on a cluster of its own. Leave out --endpoints.';
    if (rate !== undefined)
      return 'At a fixed rate the gaps of the schedule would count as pauses. Leave out --rate.';
    return nodes < 3 ? 'It needs at least three nodes.' : undefined;
  },

  async run(run) {
    const { figures, checks, charts, notes } = run.findings;
    const cluster = await BenchCluster.open(run, { quiet: true, shielded: false });
    const workload = await LockWorkload.open(await cluster.connect(), uniformKeys());

    const termBefore = await cluster.term();
    const callers = OVERLOAD_FACTOR * (run.settings.callers?.[0] ?? USUAL_CALLERS);
    await measure(run, cluster, { label: 'overload, no fault', workload, callers });
    const elections = (await cluster.term()) - termBefore;
    figures.push(figure('Elections caused by load alone', '', [elections], { atMost: 0 }));

    const bars = [];
    for (const name of run.settings.faults) {
      if (process.platform === 'win32' && (name === 'freeze' || name === 'stop')) {
        notes.push(`The fault "${name}" needs signals that Windows does not have.`);
        continue;
      }
      const pauses = await measureFault(run, cluster, workload, FAULTS[name]);
      figures.push(pauses);
      bars.push({
        label: FAULTS[name].label,
        median: pauses.median,
        min: pauses.min,
        max: pauses.max,
      });
    }
    checks.push(checkOneHolder(workload.holders), await cluster.checkNoLockLeft(TWO_RESOURCES));
    charts.push({ kind: 'bars', name: 'failover', title: 'Longest pause', unit: 'ms', bars });
  },
};
