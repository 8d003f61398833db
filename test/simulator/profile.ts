import type { RaftSettings } from '../../src/raft/settings.js';
import type { NodeSettings } from '../../src/server/node/settings.js';
import { Random } from './world/random.js';

/**
 * The shape of one run. Each seed draws its own, with many things turned off or up to an extreme:
 * a bug that needs three rare things at once hides well in a run that has a little of everything.
 */
export interface Profile {
  readonly nodeCount: number;
  /** How long faults are injected and transactions begun. */
  readonly stormMs: number;
  readonly raftSettings: Partial<RaftSettings>;
  readonly settings: Partial<NodeSettings>;

  /** The mean time between two faults. */
  readonly faultEveryMs: number;
  /** The odds that a node is struck just after it has voted or won an election. */
  readonly ambushOdds: number;
  readonly networkDelayMs: number;
  readonly diskDelayMs: number;
  readonly skewsClocks: boolean;

  readonly tmCount: number;
  readonly keyCount: number;
  readonly handlerFailureOdds: number;
  /** The odds that a branch has so much data that snapshots need several chunks. */
  readonly bulkyOdds: number;

  readonly sagaCallerCount: number;
  /** The odds that a saga's runner freezes, dies or gives up before it records something. */
  readonly sagaMishapOdds: number;
}

export function drawProfile(seed: number): Profile {
  const random = new Random(~seed);
  return {
    nodeCount: random.pick([1, 3, 3, 3, 3, 5, 5]),
    stormMs: 3000,
    // Times are a quarter of the real ones and limits tiny, so that a short run meets them all.
    raftSettings: {
      heartbeatIntervalMs: 50,
      electionTimeoutMs: random.pick([150, 250]),
      campaignStaggerMs: random.pick([1, 15]),
      maxAppendBytes: random.pick([1, 1, 600, 1_000_000]),
      maxInflightAppends: random.pick([1, 4, 64]),
      maxInflightBytes: random.pick([1000, 1_000_000]),
      maxUncommittedBytes: random.pick([400, 1_000_000, 1_000_000]),
      applySliceBytes: random.pick([1, 1_000_000]),
      snapshotAfterBytes: random.pick([1000, 10_000, 1_000_000]),
      logTailBytes: random.pick([1, 2000, 1_000_000]),
      maxInflightChunks: random.pick([1, 4]),
    },
    settings: {
      leaderWaitMs: 700,
      firstRetryMs: 20,
      lastRetryMs: 200,
      taskTimeoutMs: 400,
      sagaLeaseMs: 300,
      tasksPerWorker: random.pick([1, 100]),
      backlogPerResource: random.pick([2, 1000, 1000]),
    },

    faultEveryMs: random.pick([80, 200, 400]),
    ambushOdds: random.pick([0, 0.2, 0.5, 0.8]),
    networkDelayMs: random.pick([1, 4, 12]),
    diskDelayMs: random.pick([1, 5, 25]),
    skewsClocks: random.chance(0.5),

    tmCount: random.between(2, 5),
    keyCount: random.pick([4, 8, 30]),
    handlerFailureOdds: random.pick([0, 0.1, 0.4]),
    bulkyOdds: random.chance(0.1) ? 0.5 : 0,

    sagaCallerCount: random.pick([0, 1, 2]),
    sagaMishapOdds: random.pick([0, 0.1, 0.3]),
  };
}
