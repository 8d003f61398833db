/** What the user can choose. This file loads nothing, so that `--help` can use it. */
import type { CredentialFlags } from '../src/cli/options.js';

/**
 * In the order of a whole run. `modes` comes late since its AsyncLocalStorage slows every promise of
 * the process for good, and those that fill the heap come after those that report on it.
 */
export const SCENARIO_NAMES = [
  'locks',
  'hot-row',
  'failover',
  'scale',
  'modes',
  'lock-table',
] as const;
export type ScenarioName = (typeof SCENARIO_NAMES)[number];

export const ON_A_CLUSTER: readonly ScenarioName[] = SCENARIO_NAMES.filter(
  (name) => name !== 'lock-table',
);

export const KEY_CHOICES = ['uniform', 'zipf'] as const;
export type KeyChoice = (typeof KEY_CHOICES)[number];

export const ROUTES = ['leader', 'follower'] as const;
export type Route = (typeof ROUTES)[number];

export const FAULTS = ['kill', 'freeze', 'transfer', 'stop'] as const;
export type FaultName = (typeof FAULTS)[number];

export const MODES = [
  'plain',
  'at',
  'plain-autocommit',
  'at-autocommit',
  'tcc',
  'xa',
  'saga',
] as const;
export type ModeName = (typeof MODES)[number];

export interface Settings extends CredentialFlags {
  /** A running cluster to load. Without it, each scenario starts one of `nodes` nodes. */
  readonly endpoints?: readonly string[];
  /** For the checks there, if the token is a client's only. */
  readonly adminTokenFile?: string;
  readonly nodes: number;
  /** Each scenario has a default of its own. */
  readonly callers?: readonly number[];
  /** Transactions to start each second, whether or not earlier ones have ended. */
  readonly rate?: number;
  /** The length of one repeat. */
  readonly seconds: number;
  readonly repeats: number;
  readonly warmUp: number;

  readonly sweep?: boolean;
  readonly keys?: readonly KeyChoice[];
  readonly via?: readonly Route[];
  /** How many locks `scale` and `lock-table` hold. */
  readonly held: number;
  readonly faults: readonly FaultName[];
  readonly rounds: number;
  readonly modes: readonly ModeName[];
  readonly mysql?: string;
}

/** The settings that only some scenarios read. */
export const READ_BY: Partial<Record<keyof Settings, readonly ScenarioName[]>> = {
  endpoints: ON_A_CLUSTER,
  nodes: ON_A_CLUSTER,
  callers: ON_A_CLUSTER,
  rate: ON_A_CLUSTER,
  sweep: ['locks'],
  keys: ['locks'],
  via: ['locks'],
  held: ['scale', 'lock-table'],
  faults: ['failover'],
  rounds: ['failover'],
  modes: ['modes'],
  mysql: ['modes'],
};

/** These measure each count of `callers`. The others take the first. */
export const FOR_EACH_CALLERS: readonly ScenarioName[] = ['locks', 'hot-row'];
