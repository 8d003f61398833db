/** One chaos run, from an empty machine to the verdict. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { withCleanUp } from '../../src/cli/clean-up.js';
import { print } from '../../src/cli/output.js';
import { check, type Demands, type Verdict } from './checker/check.js';
import type { Digest } from './checker/digest.js';
import { runStorm } from './faults/storm.js';
import { History, machineTimeMs } from './history.js';
import type { Breakage } from './plan.js';
import { inspect } from './world/inspect.js';
import { watch } from './world/watcher.js';
import { createWorld } from './world/world.js';

export interface RunOptions {
  readonly seed: number;
  readonly lengthMs: number;
  readonly faults: readonly string[];
  readonly breakage: Breakage | undefined;
  readonly historyPath: string;
}

export interface Result extends Verdict {
  readonly digest: Digest;
}

/** Past its length, the time that a run has to start, to end its last faults and to be checked. */
const OVERTIME_MS = 5 * 60_000;

function demandsOf({ lengthMs, faults }: RunOptions): Demands {
  const perMinute = (count: number): number => Math.ceil((count * lengthMs) / 60_000);
  return { faults, commits: perMinute(20), undos: perMinute(10), conflicts: perMinute(10) };
}

export function runChaos(options: RunOptions): Promise<Result> {
  const { seed, lengthMs, faults, breakage, historyPath } = options;
  mkdirSync(dirname(historyPath), { recursive: true });
  writeFileSync(historyPath, '');
  const originMs = machineTimeMs();
  const history = new History(historyPath, 'run', originMs);
  const watcher = watch(`${historyPath}.log`, () => history.nowMs());
  const say = (text: string, atMs = history.nowMs()): void =>
    print(`${(atMs / 1000).toFixed(1).padStart(7)} s  ${text}`);

  async function inflict(kind: string, fault: () => Promise<string>): Promise<void> {
    const startMs = history.nowMs();
    const detail = await history.timed(fault, (hit = '') => ({ type: 'fault', kind, detail: hit }));
    say(`${kind}: ${detail} (${((history.nowMs() - startMs) / 1000).toFixed(1)} s)`, startMs);
  }

  return withCleanUp((defer) => {
    const run = async (): Promise<Result> => {
      const world = await createWorld({ seed, breakage, historyPath, originMs }, watcher, defer);
      say('Transfers are running.');
      await runStorm(world, { seed, lengthMs, kinds: faults, inflict });
      say('The faults are over.');
      const { digest, findings } = await inspect(world, historyPath);
      say('Everything has been inspected.');
      return { digest, ...check(digest, findings, demandsOf(options)) };
    };
    const overdue = sleep(lengthMs + OVERTIME_MS, undefined, { ref: false }).then(() => {
      throw new Error(`The run is ${OVERTIME_MS / 60_000} minutes past its length.`);
    });
    return Promise.race([run(), watcher.failed, overdue]);
  });
}
