import assert from 'node:assert/strict';
import { voterIds } from '../../src/raft/quorum.js';
import { CoordinatorCluster } from './coordinator-cluster.js';
import { drawProfile } from './profile.js';
import { Sagas } from './sagas.js';
import { Services } from './services.js';
import { Storm } from './storm.js';
import { Workload } from './workload.js';

const TICK_MS = 25;

export type Counts = Map<string, number>;

export function addCounts(total: Counts, counts: Counts): void {
  for (const [what, count] of counts) total.set(what, (total.get(what) ?? 0) + count);
}

/** Runs one seed and returns what happened in it. It throws if any check fails. */
export function simulate(seed: number, trace?: (line: string) => void): Counts {
  const profile = drawProfile(seed);
  trace?.(JSON.stringify(profile));
  const founders = Array.from({ length: profile.nodeCount }, (_, position) => `n${position + 1}`);
  const cluster = new CoordinatorCluster({ ...profile, seed, founders, tickMs: TICK_MS, trace });
  try {
    const services = new Services(cluster, { clocksAreRight: !profile.skewsClocks });
    const sagas = new Sagas(cluster, profile);
    const clientIds = [...services.clients, ...sagas.clients].map((client) => client.id);
    const storm = new Storm(cluster, profile, clientIds);
    cluster.startAll();
    const workload = new Workload(cluster, services, sagas, profile);
    cluster.clock.runFor(profile.stormMs);

    storm.stop();
    workload.windDown();
    finishOnBareMajority(cluster, workload);
    cluster.startAll();
    workload.askOutcomes();
    cluster.await('every outcome is told', () => workload.idle);
    checkAtRest(cluster, workload);
  } catch (error) {
    throw new Error(
      `Seed ${seed} failed at ${cluster.clock.nowMs} ms: ${(error as Error).message}\n` +
        `Replay it with: npm run simulate -- --seed ${seed}`,
      { cause: error },
    );
  }
  cluster.count(`cluster of ${profile.nodeCount}`);
  return cluster.counts.set('election', cluster.checker.electionCount);
}

/** A majority must be enough, so some of the other voters are taken down while the work ends. */
function finishOnBareMajority(cluster: CoordinatorCluster, workload: Workload): void {
  cluster.await('a leader serves, with its membership committed', () => {
    const replica = cluster.leader()?.replica;
    return replica !== undefined && replica.members === replica.committedMembers;
  });
  const voters = voterIds(cluster.leader()!.replica.members);
  for (const id of cluster.random.some(voters).slice(0, (voters.length - 1) >> 1)) {
    cluster.crash(id);
  }
  awaitNothingLeft(cluster, workload);
}

function awaitNothingLeft(cluster: CoordinatorCluster, workload: Workload): void {
  cluster.await('every request is answered', () => workload.idle);
  cluster.await(
    'every transaction ends',
    () => cluster.leader()?.coordinator.transactions.size === 0,
  );
}

function checkAtRest(cluster: CoordinatorCluster, workload: Workload): void {
  // A begin that its client gave up on may still arrive, and must then time out.
  let nodes;
  do {
    awaitNothingLeft(cluster, workload);
    nodes = cluster.converge();
  } while (nodes[0]!.coordinator.transactions.size > 0);

  const outcomes = nodes.map(({ coordinator }) => {
    assert.equal(coordinator.locks.size, 0, 'a lock is left');
    assert.equal(coordinator.branchBytes, 0, 'memory is still counted for branches');
    const told = [];
    for (let id = 1; coordinator.standing(id).outcome; id++)
      told.push(coordinator.standing(id).outcome);
    return told.join();
  });
  assert.equal(new Set(outcomes).size, 1, 'the replicas remember different outcomes');

  cluster.await('no waiter, task or snapshot is left over', () => {
    const node = cluster.leader();
    return (
      node?.leader?.lockQueue.size === 0 &&
      Object.values(node.leader.phaseTwo.totals()).every((count) => count === 0) &&
      node.replica.members.every(({ id }) => cluster.machine(id).disk.loans === 0)
    );
  });
}
