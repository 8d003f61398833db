import { homedir } from 'node:os';
import { dirname, resolve } from 'node:path';
import { DEFAULT_RAFT_SETTINGS, type RaftSettings } from '../../raft/settings.js';
import { DEFAULT_NODE_SETTINGS, type NodeSettings } from '../node/settings.js';
import { readConfigFile } from './config-file.js';
import { settingsSchema, type Founder, type LogLevel, type Settings } from './schema.js';
import { securityOf, type SecurityConfig } from './security-config.js';
import {
  CREDENTIAL_FILES,
  DEFAULT_PORT,
  flagOf,
  HTTP_PORT_OFFSET,
  NODE_TUNING,
  PEER_PORT_OFFSET,
  RAFT_TUNING,
  SETTING_NAMES,
  variableOf,
  type SettingName,
  type Tuning,
} from './settings.js';
import { nearest, suggest } from './suggest.js';
import { formatAddress, isWildcard, MAX_PORT, type Address } from './values.js';

export interface NodeConfig {
  readonly id: string;
  /** An absolute path. */
  readonly dataDir: string;
  readonly listen: Address;
  readonly peerListen: Address;
  readonly httpListen: Address;
  /** Undefined, like its advertised address, unless the Seata port was asked for. */
  readonly seataListen: Address | undefined;
  /** The advertised addresses, as `host:port`. */
  readonly address: string;
  readonly peerAddress: string;
  readonly httpAddress: string;
  readonly seataAddress: string | undefined;
  /** Includes this node. Empty for a node that waits to be added to a running cluster. */
  readonly founders: readonly { readonly id: string; readonly peerAddress: string }[];
  readonly security: SecurityConfig;
  readonly maxConnections: number;
  readonly logLevel: LogLevel;
  readonly raft: RaftSettings;
  readonly node: NodeSettings;
  readonly shutdownTimeoutMs: number;
  readonly seataUndoSweepMs: number;
}

export interface ConfigSources {
  readonly flags?: Partial<Record<SettingName, string | boolean>>;
  readonly env?: NodeJS.ProcessEnv;
  readonly file?: string | undefined;
}

const PATHS = ['dataDir', ...Object.keys(CREDENTIAL_FILES)];
const DEFAULT_MAX_CONNECTIONS = 10_000;
const DEFAULT_SHUTDOWN_TIMEOUT_MS = 5000;
const DEFAULT_UNDO_SWEEP_MS = 24 * 3_600_000;

const isBlank = (value: unknown): boolean =>
  typeof value === 'string' ? value.trim() === '' : value === undefined || value === null;

/** Checks one source. `label` names a setting as that source spells it. */
function check(
  values: Record<string, unknown>,
  label: (name: string) => string,
  baseDir: string,
): Settings {
  const given = Object.entries(values).filter(([, value]) => !isBlank(value));
  const result = settingsSchema.safeParse(Object.fromEntries(given));
  if (!result.success) {
    const problems = result.error.issues.map(({ path, message }) => {
      const name = String(path[0]);
      return `${label(name)} cannot be ${JSON.stringify(values[name])}. ${message}`;
    });
    throw new Error(problems.join('\n'));
  }
  const paths = Object.entries(result.data).flatMap(([name, path]) =>
    PATHS.includes(name) && typeof path === 'string'
      ? [[name, resolve(baseDir, path.replace(/^~(?=\/)/, homedir))] as const]
      : [],
  );
  return { ...result.data, ...Object.fromEntries(paths) };
}

function fromFile(file: string): Settings {
  const values = readConfigFile(file);
  for (const key of Object.keys(values)) {
    if ((SETTING_NAMES as string[]).includes(key)) continue;
    const choice = suggest(key, SETTING_NAMES);
    throw new Error(`${file} has the unknown key ${JSON.stringify(key)}. Did you mean ${choice}?`);
  }
  return check(values, (name) => `In ${file}, ${name}`, dirname(file));
}

function fromVariables(env: NodeJS.ProcessEnv): Settings {
  const known = SETTING_NAMES.map(variableOf);
  for (const variable of Object.keys(env)) {
    if (!variable.startsWith('QUORATE_') || known.includes(variable)) continue;
    // Other commands, and Kubernetes, set QUORATE_ variables too. Only a near miss is a mistake.
    const { choice, distance } = nearest(variable, known);
    if (distance <= 1 && choice !== variableOf('id')) {
      throw new Error(`The variable ${variable} is unknown. Did you mean ${choice}?`);
    }
  }
  const values = SETTING_NAMES.map((name) => [name, env[variableOf(name)]] as const);
  return check(Object.fromEntries(values), variableOf, '.');
}

function fromFlags(flags: NonNullable<ConfigSources['flags']>): Settings {
  const values = SETTING_NAMES.map((name) => [name, flags[name]?.toString()] as const);
  return check(Object.fromEntries(values), flagOf, '.');
}

/** Founding and joining are one choice, so a stronger source replaces both. */
function overlay(weaker: Settings, stronger: Settings): Settings {
  const chooses = stronger.join === true || stronger.founders !== undefined;
  return { ...weaker, ...(chooses && { join: undefined, founders: undefined }), ...stronger };
}

function missing(name: SettingName): never {
  throw new Error(
    `The node has no ${name}. Set ${flagOf(name)}, ${variableOf(name)}, or ${name} in a file ` +
      'given with --config. To try Quorate on one machine, run "quorate cluster up".',
  );
}

function foundersOf(id: string, { founders = [], join = false }: Settings): Founder[] {
  if (join === founders.length > 0) {
    throw new Error(
      `Set ${join ? 'only ' : ''}one of founders, to start a new cluster (as id=host:port,...), ` +
        'and join, to wait for "quorate member add".',
    );
  }
  const ids = founders.map((founder) => founder.id);
  if (!join && !ids.includes(id)) {
    throw new Error(
      `The id ${id} is not among the founders (${ids.join(', ')}). ` +
        'Correct the id, or set join in place of founders to enter a running cluster.',
    );
  }
  return founders;
}

type Addresses = Record<
  'listen' | 'advertise' | 'peerListen' | 'peerAdvertise' | 'httpListen' | 'httpAdvertise',
  Address
> &
  Record<'seataListen' | 'seataAdvertise', Address | undefined>;

function addressesOf(settings: Settings, asFounder: Address | undefined): Addresses {
  const listen = settings.listen ?? { host: '127.0.0.1', port: DEFAULT_PORT };
  const named = settings.peerAdvertise ?? asFounder;
  const peerListen = settings.peerListen ?? {
    host: listen.host,
    port: named?.port ?? listen.port + PEER_PORT_OFFSET,
  };
  const reachable = ({ host, port }: Address, other: Address | undefined): Address => ({
    host: isWildcard(host) ? (other?.host ?? host) : host,
    port,
  });
  const advertise = settings.advertise ?? reachable(listen, named);
  const { httpListen = { host: listen.host, port: listen.port + HTTP_PORT_OFFSET }, seataListen } =
    settings;
  if (settings.seataAdvertise && !seataListen) {
    throw new Error('seataAdvertise is set, but the Seata port is off. Set seataListen too.');
  }
  return {
    listen,
    advertise,
    peerListen,
    peerAdvertise: named ?? reachable(peerListen, advertise),
    httpListen,
    httpAdvertise: settings.httpAdvertise ?? reachable(httpListen, advertise),
    seataListen,
    seataAdvertise: seataListen && (settings.seataAdvertise ?? reachable(seataListen, advertise)),
  };
}

function checkAddresses(addresses: Addresses): void {
  for (const name of ['advertise', 'peerAdvertise', 'httpAdvertise', 'seataAdvertise'] as const) {
    const address = addresses[name];
    if (!address || !isWildcard(address.host)) continue;
    throw new Error(
      `Nobody can connect to ${formatAddress(address)}. ` +
        `Set ${name} to the host name or address by which others reach this node.`,
    );
  }
  const taken = new Map<string, string>();
  for (const name of ['listen', 'peerListen', 'httpListen', 'seataListen'] as const) {
    const address = addresses[name];
    if (!address) continue;
    if (address.port > MAX_PORT) {
      throw new Error(
        `${name} would have the port ${address.port}. Set it, or lower that of listen.`,
      );
    }
    const where = formatAddress(address);
    const other = taken.get(where);
    if (other !== undefined) {
      const hint = name === 'peerListen' ? ': founders and peerListen name the peer port' : '';
      throw new Error(`${other} and ${name} are both ${where}. Give them different ports${hint}.`);
    }
    taken.set(where, name);
  }
}

function tuned<Field extends string>(
  defaults: Record<Field, number>,
  tunings: Record<string, Tuning<Field>>,
  settings: Settings,
): Record<Field, number> {
  const result = { ...defaults };
  for (const [name, { field }] of Object.entries(tunings)) {
    const value = settings[name as SettingName];
    if (typeof value === 'number') result[field] = value;
  }
  return result;
}

function checkTiming(raft: RaftSettings, node: NodeSettings): void {
  if (raft.electionTimeoutMs < 3 * raft.heartbeatIntervalMs) {
    throw new Error(
      `electionTimeout (${raft.electionTimeoutMs}ms) must be at least three times ` +
        `heartbeatInterval (${raft.heartbeatIntervalMs}ms), or one late heartbeat would start an ` +
        'election.',
    );
  }
  if (node.lastRetryMs < node.firstRetryMs) {
    throw new Error(
      `lastRetry (${node.lastRetryMs}ms) must be at least firstRetry (${node.firstRetryMs}ms).`,
    );
  }
}

/** Flags win over variables, and variables over the file. An error names the cause and the cure. */
export function loadConfig({ flags = {}, env = {}, file }: ConfigSources): NodeConfig {
  const sources = [file === undefined ? {} : fromFile(file), fromVariables(env), fromFlags(flags)];
  const settings = sources.reduce(overlay);
  const id = settings.id ?? missing('id');
  const dataDir = settings.dataDir ?? missing('dataDir');
  const founders = foundersOf(id, settings);
  const addresses = addressesOf(settings, founders.find((one) => one.id === id)?.peerAddress);
  const security = securityOf(settings, addresses);
  checkAddresses(addresses);
  const raft = tuned(DEFAULT_RAFT_SETTINGS, RAFT_TUNING, settings);
  const node = tuned(DEFAULT_NODE_SETTINGS, NODE_TUNING, settings);
  checkTiming(raft, node);
  return {
    id,
    dataDir,
    listen: addresses.listen,
    peerListen: addresses.peerListen,
    httpListen: addresses.httpListen,
    seataListen: addresses.seataListen,
    address: formatAddress(addresses.advertise),
    peerAddress: formatAddress(addresses.peerAdvertise),
    httpAddress: formatAddress(addresses.httpAdvertise),
    seataAddress: addresses.seataAdvertise && formatAddress(addresses.seataAdvertise),
    founders: founders.map((one) => ({ id: one.id, peerAddress: formatAddress(one.peerAddress) })),
    security,
    maxConnections: settings.maxConnections ?? DEFAULT_MAX_CONNECTIONS,
    logLevel: settings.logLevel ?? 'info',
    raft,
    node,
    shutdownTimeoutMs: settings.shutdownTimeout ?? DEFAULT_SHUTDOWN_TIMEOUT_MS,
    seataUndoSweepMs: settings.seataUndoSweep ?? DEFAULT_UNDO_SWEEP_MS,
  };
}
