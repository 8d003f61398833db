/** When the faults come. Those of the cluster and those of the services overlap. */
import { setTimeout as sleep } from 'node:timers/promises';
import { errorMessage } from '../../../src/common/error-message.js';
import { Random } from '../../simulator/world/random.js';
import type { World } from '../world/world.js';
import type { Fault } from './fault.js';
import { NODE_FAULTS } from './node-faults.js';
import { SERVICE_FAULTS } from './service-faults.js';

const LANES = [NODE_FAULTS, SERVICE_FAULTS];
export const FAULT_KINDS = LANES.flatMap((faults) => Object.keys(faults));

export interface Storm {
  readonly seed: number;
  readonly lengthMs: number;
  readonly kinds: readonly string[];
  /** Wraps each fault, to record it. */
  inflict(kind: string, fault: () => Promise<string>): Promise<void>;
}

/** Resolves when the time is up, each kind of fault has come, and all is repaired. */
export async function runStorm(world: World, storm: Storm): Promise<void> {
  const endMs = performance.now() + storm.lengthMs;

  async function runLane(faults: Readonly<Record<string, Fault>>, lane: number): Promise<void> {
    const random = new Random(storm.seed * LANES.length + lane);
    const chosen = Object.entries(faults).filter(([kind]) => storm.kinds.includes(kind));
    for (let round = 1; chosen.length > 0; round++) {
      const shuffled = chosen
        .map((entry) => ({ entry, rank: random.fraction() }))
        .sort((a, b) => a.rank - b.rank);
      for (const [kind, fault] of shuffled.map(({ entry }) => entry)) {
        if (round > 1 && performance.now() >= endMs) return;
        await sleep(random.between(2000, 5000));
        // A generator of its own, so that what a fault finds cannot shift the faults after it.
        const own = new Random(random.between(0, 2 ** 31));
        await storm
          .inflict(kind, () => fault(world, own))
          .catch((cause: unknown) => {
            throw new Error(`No recovery from ${kind}: ${errorMessage(cause)}`, { cause });
          });
      }
    }
  }

  await Promise.all(LANES.map(runLane));
}
