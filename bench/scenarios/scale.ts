import { join } from 'node:path';
import type { LocalCluster, ScratchCluster } from '../../src/cli/local/local-cluster.js';
import type { Client } from '../../src/client/index.js';
import { BenchCluster } from '../cluster.js';
import { Ballast } from '../load/ballast.js';
import { checkOneHolder } from '../load/holders.js';
import { uniformKeys } from '../load/keys.js';
import { LockWorkload, TWO_RESOURCES } from '../load/lock-workload.js';
import { figure, rateBars, shareOf, type Check } from '../results.js';
import { measure, startLoad, type Run, type Scenario } from '../scenario.js';
import { longestHoldMs } from '../snapshot-probe.js';

const USUAL_CALLERS = 256;
/** A full node pays in lumps, for snapshots and its collector, which short repeats would leave out. */
const STRETCH = 3;
/** What filling, restarting and releasing may take, on top of the measurement. */
const SPARE_MS = 600_000;
const BYTES_PER_MB = 1e6;

async function memoryOfNodes(cluster: BenchCluster): Promise<number[]> {
  const [, ...nodes] = await cluster.readUsage();
  return nodes.map((node) => (node.peakMemoryBytes ?? node.memoryBytes ?? NaN) / BYTES_PER_MB);
}

/** Kills all nodes at once, and times them until a transaction commits again. */
async function restartAll(run: Run, nodes: LocalCluster, client: Client): Promise<number> {
  run.progress('Killing and restarting every node');
  await Promise.all(nodes.nodes.map(({ id }) => nodes.kill(id)));
  const startMs = performance.now();
  await nodes.start(nodes.nodes);
  await (await client.begin()).commit();
  return (performance.now() - startMs) / 1000;
}

async function checkStillHeld(cluster: BenchCluster, locks: number): Promise<Check> {
  const held = await cluster.locksHeld();
  return {
    label: 'The open transactions kept their locks',
    failure: held >= locks ? null : `Only ${held} of ${locks} are held.`,
  };
}

async function measureSnapshots(
  run: Run,
  cluster: BenchCluster,
  nodes: ScratchCluster,
  workload: LockWorkload,
): Promise<number[]> {
  const label = 'during a snapshot';
  const leader = await nodes.leader();
  const load = await startLoad(run, { label, workload, callers: 1, warmUpShare: 0.05 });
  run.progress('Taking snapshots');
  const holdsMs: number[] = [];
  const measurement = await load.measure(label, cluster, async () => {
    for (let repeat = 0; repeat < run.settings.repeats; repeat++) {
      const file = join(nodes.dir, `backup-${repeat}`);
      await load.repeat(async () => holdsMs.push(await longestHoldMs(leader, file)));
    }
  });
  run.findings.measurements.push(measurement);
  return holdsMs;
}

async function compareRates(
  run: Run,
  cluster: BenchCluster,
  workload: LockWorkload,
  fill: () => Promise<void>,
): Promise<void> {
  const { held, callers: [callers = USUAL_CALLERS] = [] } = run.settings;
  const usual = { workload, callers };
  // Code that is still warming up would flatter the rate that is measured second.
  const empty = await measure(run, cluster, {
    ...usual,
    label: 'empty',
    warmUpShare: 2,
    stretch: 2,
  });
  const label = `${held.toLocaleString('en-US')} locks held`;
  run.progress(`Filling the cluster: ${label}`);
  await fill();
  const full = await measure(run, cluster, { ...usual, label, warmUpShare: 0.2, stretch: STRETCH });
  run.findings.figures.push(
    ...shareOf('Rate when full, against empty', full, empty, { atLeast: 80 }),
  );
  run.findings.charts.push(rateBars('scale', 'Throughput, empty and full', [empty, full]));
}

export const scale: Scenario = {
  description: 'The load of "locks", beside open transactions that hold ten locks each.',

  async run(run) {
    const { figures, checks, notes } = run.findings;
    const { held, seconds, repeats, warmUp } = run.settings;
    const cluster = await BenchCluster.open(run, { quiet: true });
    const { own } = cluster;
    const client = await cluster.connect();
    const workload = await LockWorkload.open(client, uniformKeys());
    const ballast = await Ballast.open(
      client,
      Math.ceil(SPARE_MS + 1000 * (warmUp + STRETCH * seconds * repeats)),
    );
    // The user's cluster outlives the run, and must not be left full.
    if (!own) run.defer(() => ballast.release());

    await cluster.watchingForElections(async () => {
      await compareRates(run, cluster, workload, () => ballast.fill(held));
      if (!own) return;
      const holdsMs = await measureSnapshots(run, cluster, own, workload);
      figures.push(
        figure("Longest hold of the leader's event loop in a snapshot", 'ms', holdsMs, {
          atMost: 50,
        }),
      );
    });
    const beforeRestart = await memoryOfNodes(cluster);
    if (own) {
      const restartSeconds = await restartAll(run, own, client);
      figures.push(
        figure('Restart of all nodes after kill -9', 's', [restartSeconds], { atMost: 10 }),
      );
    } else {
      notes.push('The snapshot and the restart are left out, since the nodes are not our own.');
    }
    const memory = (await memoryOfNodes(cluster)).map((now, node) =>
      Math.max(now, beforeRestart[node] ?? 0),
    );
    figures.push(figure('Most memory of each node', 'MB', memory, { atMost: 500 }));
    checks.push(await checkStillHeld(cluster, held));
    run.progress('Releasing the locks');
    await ballast.release();
    checks.push(checkOneHolder(workload.holders), await cluster.checkNoLockLeft(TWO_RESOURCES));
  },
};
