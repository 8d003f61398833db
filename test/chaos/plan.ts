/** What the run tells the processes that it starts, through a file in its scratch folder. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { RmName } from './transfer.js';

export const BREAKAGES = ['locks', 'undo'] as const;
export type Breakage = (typeof BREAKAGES)[number];

/** For each port that a process may connect to, the port of the proxy that stands in between. */
export type Detours = Readonly<Record<number, number>>;

export interface Plan {
  readonly seed: number;
  readonly breakage: Breakage | undefined;
  readonly historyPath: string;
  /** The machine's time at the history's zero. */
  readonly originMs: number;
  readonly endpoints: readonly string[];
  readonly databaseUrl: string;
  readonly rmPorts: Readonly<Record<RmName, number>>;
  readonly detours: Readonly<Record<string, Detours>>;
}

export function writePlan(dir: string, plan: Plan): void {
  writeFileSync(join(dir, 'plan.json'), JSON.stringify(plan));
}

export function readPlan(dir: string): Plan {
  return JSON.parse(readFileSync(join(dir, 'plan.json'), 'utf8')) as Plan;
}
