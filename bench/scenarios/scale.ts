import type { LocalCluster } from '../../src/cli/local/local-cluster.js';
import type { Client, Transaction } from '../../src/client/index.js';
import { BenchCluster } from '../cluster.js';
import { checkOneHolder } from '../load/holders.js';
import { uniformKeys } from '../load/keys.js';
import { LockWorkload, TWO_RESOURCES } from '../load/lock-workload.js';
import { figure, rateBars, shareOf, type Check } from '../results.js';
import { measure, type Run, type Scenario } from '../scenario.js';

const USUAL_CALLERS = 256;
const KEYS_PER_TRANSACTION = 10;
const FILLING_CALLERS = 512;
/** Makes a repeat long enough to hold a snapshot, so that the median cannot leave their cost out. */
const STRETCH = 3;
/** What filling, restarting and releasing may take, on top of the measurement. */
const SPARE_MS = 600_000;
const BYTES_PER_MB = 1e6;

async function inParallel(step: () => Promise<unknown> | undefined): Promise<void> {
  const work = async (): Promise<void> => {
    for (let next = step(); next !== undefined; next = step()) await next;
  };
  await Promise.all(Array.from({ length: FILLING_CALLERS }, work));
}

/** Open transactions that hold locks in the scope of the load, on keys that it never asks for. */
class Ballast {
  readonly #open: Transaction[] = [];
  #released = false;

  async fill(client: Client, locks: number, timeoutMs: number): Promise<void> {
    const idle = { commit: () => undefined, rollback: () => undefined };
    const resource = await client.resource('bench-ballast', idle, { lockScope: TWO_RESOURCES[0] });
    let taken = 0;
    const hold = async (count: number): Promise<void> => {
      const keys = Array.from({ length: count }, () => `ballast:${taken++}`);
      const transaction = await client.begin({ timeoutMs });
      this.#open.push(transaction);
      await resource.register(transaction.xid, { locks: keys });
    };
    await inParallel(() =>
      taken < locks && !this.#released
        ? hold(Math.min(KEYS_PER_TRANSACTION, locks - taken))
        : undefined,
    );
  }

  /** A commit fails for a transaction that the cluster has lost. */
  async release(): Promise<void> {
    this.#released = true;
    await inParallel(() => this.#open.pop()?.commit());
  }
}

async function memoryOfNodes(cluster: BenchCluster): Promise<number[]> {
  const [, ...nodes] = await cluster.readUsage();
  return nodes.map((node) => (node.peakMemoryBytes ?? node.memoryBytes ?? NaN) / BYTES_PER_MB);
}

async function snapshotIndexes(cluster: BenchCluster): Promise<(number | null)[]> {
  return (await cluster.status()).nodes.map(({ snapshotIndex }) => snapshotIndex);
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

export const scale: Scenario = {
  description: 'The load of "locks", beside open transactions that hold ten locks each.',

  async run(run) {
    const { measurements, figures, checks, charts, notes } = run.findings;
    const {
      held,
      seconds,
      repeats,
      warmUp,
      callers: [callers = USUAL_CALLERS] = [],
    } = run.settings;
    const cluster = await BenchCluster.open(run, { quiet: true });
    const client = await cluster.connect();
    const workload = await LockWorkload.open(client, uniformKeys());
    const ballast = new Ballast();
    // The user's cluster outlives the run, and must not be left full.
    if (!cluster.own) run.defer(() => ballast.release());

    await cluster.watchingForElections(async () => {
      const empty = await measure(run, cluster, { label: 'empty', workload, callers, stretch: 2 });
      const label = `${held.toLocaleString('en-US')} locks held`;
      run.progress(`Filling the cluster: ${label}`);
      await ballast.fill(
        client,
        held,
        Math.ceil(SPARE_MS + 1000 * (warmUp + STRETCH * seconds * repeats)),
      );
      const snapshotsBefore = await snapshotIndexes(cluster);
      const full = await measure(run, cluster, {
        label,
        workload,
        callers,
        warmUpShare: 0.2,
        stretch: STRETCH,
      });
      const snapshotted = (await snapshotIndexes(cluster)).filter(
        (at, n) => at !== snapshotsBefore[n],
      );
      figures.push(
        shareOf('Rate when full, against empty', full, empty, { atLeast: 80 }),
        figure('Nodes that took a snapshot when full', '', [snapshotted.length]),
        figure('Longest pause when full', 'ms', [full.longestPauseMs]),
        figure('Memory of each node', 'MB', await memoryOfNodes(cluster), { atMost: 500 }),
      );
    });

    if (cluster.own) {
      const restartSeconds = await restartAll(run, cluster.own, client);
      figures.push(
        figure('Restart of all nodes after kill -9', 's', [restartSeconds], { atMost: 10 }),
      );
    } else {
      notes.push('The restart was left out, since the nodes at --endpoints are not ours to kill.');
    }
    checks.push(await checkStillHeld(cluster, held));
    run.progress('Releasing the locks');
    await ballast.release();
    checks.push(checkOneHolder(workload.holders), await cluster.checkNoLockLeft(TWO_RESOURCES));
    charts.push(rateBars('scale', 'Throughput, empty and full', measurements));
  },
};
