/** The names of a node's settings. Each is a key of the config file, a flag and a variable. */

export const DEFAULT_PORT = 8191;
/** A node's peer port is this far above its client port, unless it is set. */
export const PEER_PORT_OFFSET = 20;

export interface Setting {
  /** What the flag takes. A switch takes nothing. */
  readonly value?: string;
  readonly help: string;
  /** True if the nodes of a cluster can share one value. */
  readonly shared?: boolean;
}

export const SETTINGS = {
  id: { value: 'name', help: "this node's name in its cluster" },
  dataDir: { value: 'path', help: 'the folder for its log and snapshots' },
  listen: { value: 'host:port', help: `the client port (default: 127.0.0.1:${DEFAULT_PORT})` },
  advertise: { value: 'host:port', help: 'where clients reach it (default: --listen)' },
  peerListen: {
    value: 'host:port',
    help: `the peer port (default: the client port plus ${PEER_PORT_OFFSET})`,
  },
  peerAdvertise: { value: 'host:port', help: 'where other nodes reach it' },
  founders: { value: 'id=host:port,...', help: "a new cluster's nodes, with their peer addresses" },
  join: { help: 'wait to be added to a running cluster' },
  insecure: { help: 'allow listening beyond loopback, open to anyone who can connect' },
  logLevel: { value: 'level', help: 'debug, info, warn, error or silent', shared: true },
  heartbeatInterval: {
    value: 'duration',
    help: 'how often a leader contacts its followers',
    shared: true,
  },
  electionTimeout: {
    value: 'duration',
    help: 'the silence after which a leader is replaced',
    shared: true,
  },
  snapshotAfter: { value: 'size', help: 'the least log between two snapshots', shared: true },
  logTail: { value: 'size', help: 'the log kept for followers behind a snapshot', shared: true },
  shutdownTimeout: {
    value: 'duration',
    help: 'how long a stopping node tries to hand over',
    shared: true,
  },
} as const satisfies Record<string, Setting>;

export type SettingName = keyof typeof SETTINGS;
export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[];

export const flagOf = (name: string): string => `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`;
export const variableOf = (name: string): string =>
  `QUORATE_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
