/** The names of a node's settings. Each is a key of the config file, a flag and a variable. */
import type { RaftSettings } from '../../raft/settings.js';
import type { NodeSettings } from '../node/settings.js';

export const DEFAULT_PORT = 8191;
/** A node's peer port is this far above its client port, unless it is set. */
export const PEER_PORT_OFFSET = 20;
/** The same for its HTTP port. */
export const HTTP_PORT_OFFSET = 40;

export interface Setting {
  /** What the flag takes. A switch takes nothing. */
  readonly value?: string;
  readonly help: string;
}

/** What makes a node itself. No two nodes have quite the same. */
export const IDENTITY = {
  id: { value: 'name', help: "this node's name in its cluster" },
  dataDir: { value: 'path', help: 'the folder for its log and snapshots' },
  listen: { value: 'host:port', help: `the client port (default: 127.0.0.1:${DEFAULT_PORT})` },
  advertise: { value: 'host:port', help: 'where clients reach it (default: --listen)' },
  peerListen: {
    value: 'host:port',
    help: `the peer port (default: the client port plus ${PEER_PORT_OFFSET})`,
  },
  peerAdvertise: { value: 'host:port', help: 'where other nodes reach it' },
  httpListen: {
    value: 'host:port',
    help: `the HTTP port (default: the client port plus ${HTTP_PORT_OFFSET})`,
  },
  httpAdvertise: { value: 'host:port', help: 'where clients reach that' },
  seataListen: { value: 'host:port', help: "a port for Seata's Java clients (default: none)" },
  seataAdvertise: { value: 'host:port', help: 'where they reach it' },
  founders: { value: 'id=host:port,...', help: "a new cluster's nodes, with their peer addresses" },
  join: { help: 'wait to be added to a running cluster' },
} as const satisfies Record<string, Setting>;

const file = (help: string): Setting => ({ value: 'file', help });

/** A running node reads these again when they change. */
export const CREDENTIAL_FILES = {
  clientTokenFile: file('the tokens of services, one a line'),
  adminTokenFile: file('the tokens of operators, one a line'),
  tlsCert: file('the certificate of the client port and the HTTP port'),
  tlsKey: file('its private key'),
  peerCert: file('the certificate that it shows to other nodes'),
  peerKey: file('its private key'),
  peerCa: file("the authority that signs the nodes' certificates, and nobody else's"),
  peerTokenFile: file('the tokens of nodes, where they have no certificates'),
};

export const SECURITY = {
  ...CREDENTIAL_FILES,
  insecure: { help: 'allow listening beyond loopback without tokens and TLS' },
  seataInsecure: { help: 'open the Seata port to anyone who reaches it, whatever the tokens' },
} as const satisfies Record<string, Setting>;

export interface Tuning<Field> extends Setting {
  readonly value: 'duration' | 'size' | 'count';
  readonly field: Field;
}

function tuning<Field>(value: Tuning<Field>['value'], field: Field, help: string): Tuning<Field> {
  return { value, field, help };
}

const raft = tuning<keyof RaftSettings>;
export const RAFT_TUNING = {
  heartbeatInterval: raft('duration', 'heartbeatIntervalMs', 'how often a leader sends something'),
  electionTimeout: raft('duration', 'electionTimeoutMs', 'the silence that starts an election'),
  snapshotAfter: raft('size', 'snapshotAfterBytes', 'the least log between two snapshots'),
  logTail: raft('size', 'logTailBytes', 'the log kept behind a snapshot, for slow followers'),
};

const node = tuning<keyof NodeSettings>;
export const NODE_TUNING = {
  outcomeRetention: node('duration', 'outcomeRetentionMs', 'how long outcomes are remembered'),
  leaderWait: node('duration', 'leaderWaitMs', 'how long requests wait for a leader'),
  firstRetry: node('duration', 'firstRetryMs', 'the first pause after a failed phase two'),
  lastRetry: node('duration', 'lastRetryMs', 'the longest such pause'),
  taskTimeout: node('duration', 'taskTimeoutMs', 'how long phase two may go unanswered'),
  maxTasks: node('count', 'tasksPerWorker', 'phase-two tasks with one client for one resource'),
  maxTaskData: node('size', 'taskBytesPerWorker', 'the data of those tasks'),
  maxBacklog: node('count', 'backlogPerResource', 'unfinished phase-two tasks of one resource'),
  maxQueued: node('size', 'queuedBytes', 'requests waiting to enter the log'),
  maxTransactions: node('count', 'openTransactions', 'open transactions'),
  maxBranches: node('count', 'branchesPerTransaction', 'branches of one transaction'),
  maxBranchMemory: node('size', 'branchBytes', 'all branches, with their keys and data'),
  maxLocks: node('count', 'locks', 'locks held'),
  maxLockWaiters: node('count', 'lockWaiters', 'requests waiting for locks'),
  sagaLease: node('duration', 'sagaLeaseMs', "the silence after which a saga's runner is replaced"),
  sagaRetention: node('duration', 'sagaRetentionMs', 'how long an ended saga with an id is kept'),
  anonymousSagaRetention: node('duration', 'anonymousSagaRetentionMs', 'the same with no id'),
  maxSagas: node('count', 'sagasPerWorker', 'runs of one saga with one client'),
  maxEndedSagaMemory: node('size', 'endedSagaBytes', 'ended sagas, with their results'),
};

export const SETTINGS = {
  ...IDENTITY,
  ...SECURITY,
  logLevel: { value: 'level', help: 'debug, info, warn, error or silent' },
  shutdownTimeout: { value: 'duration', help: 'how long a stopping node tries to hand over' },
  seataUndoSweep: { value: 'duration', help: 'how often Seata clients delete old undo rows' },
  maxConnections: { value: 'count', help: 'SDK clients connected to this node' },
  ...RAFT_TUNING,
  ...NODE_TUNING,
} as const satisfies Record<string, Setting>;

export type SettingName = keyof typeof SETTINGS;
export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[];

export const flagOf = (name: string): string => `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`;
export const variableOf = (name: string): string =>
  `QUORATE_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
