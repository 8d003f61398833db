/** The folder of a cluster on one machine: a config file and a data folder for each node. */
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { stringify } from 'yaml';
import { errorMessage } from '../../common/error-message.js';
import { loadConfig } from '../../server/config/load-config.js';
import {
  HTTP_PORT_OFFSET,
  PEER_PORT_OFFSET,
  type SettingName,
} from '../../server/config/settings.js';
import type { CredentialFiles } from '../../server/config/security-config.js';
import { LOOPBACK, SEATA_PORT_OFFSET } from './ports.js';

export interface LocalNode {
  readonly id: string;
  readonly address: string;
  readonly peerAddress: string;
  readonly httpAddress: string;
  /** Undefined if its config file no longer asks for the Seata port. */
  readonly seataAddress: string | undefined;
  /** The path of its config file. */
  readonly config: string;
  readonly dataDir: string;
  /** Undefined until its config file has been read. */
  readonly security?: CredentialFiles | undefined;
}

export type NodeSettings = Partial<Record<SettingName, unknown>>;

export interface Layout {
  readonly dir: string;
  readonly nodes: number;
  readonly basePort: number;
  /** Added to every node's config. */
  readonly settings?: NodeSettings | undefined;
}

const idAt = (position: number): string => `n${position + 1}`;
const configOf = (dir: string, id: string): string => resolve(dir, `${id}.yaml`);

/** Names the node at a position, counted from 0. It writes nothing. */
export function planNode(dir: string, basePort: number, position: number): LocalNode {
  const id = idAt(position);
  return {
    id,
    address: `${LOOPBACK}:${basePort + position}`,
    peerAddress: `${LOOPBACK}:${basePort + position + PEER_PORT_OFFSET}`,
    httpAddress: `${LOOPBACK}:${basePort + position + HTTP_PORT_OFFSET}`,
    seataAddress: `${LOOPBACK}:${basePort + position + SEATA_PORT_OFFSET}`,
    config: configOf(dir, id),
    dataDir: resolve(dir, id),
  };
}

export function planCluster({ dir, nodes, basePort }: Layout): LocalNode[] {
  return Array.from({ length: nodes }, (_, position) => planNode(dir, basePort, position));
}

/** `settings` must say whether the node founds or joins. */
export function writeNodeConfig(node: LocalNode, settings: NodeSettings): void {
  const { id, address, peerAddress, seataAddress } = node;
  // The data folder is named relative to the file, so that the whole folder can be moved.
  const own = {
    id,
    dataDir: join('.', id),
    listen: address,
    peerListen: peerAddress,
    seataListen: seataAddress,
  };
  writeFileSync(node.config, stringify({ ...own, ...settings }));
}

/** Writes the config files of a new cluster. */
export function layOutCluster(layout: Layout): LocalNode[] {
  const nodes = planCluster(layout);
  const founders = Object.fromEntries(nodes.map(({ id, peerAddress }) => [id, peerAddress]));
  try {
    mkdirSync(layout.dir, { recursive: true });
    // The first file is written last, so that a folder that has it has them all.
    for (const node of nodes.toReversed()) writeNodeConfig(node, { founders, ...layout.settings });
  } catch (error) {
    throw new Error(
      `Cannot keep a cluster in ${layout.dir}: ${errorMessage(error)}. Choose another --dir.`,
      { cause: error },
    );
  }
  return nodes;
}

export function readNode(config: string): LocalNode {
  const loaded = loadConfig({ file: config });
  const { id, address, peerAddress, httpAddress, seataAddress, dataDir, security } = loaded;
  return { id, address, peerAddress, httpAddress, seataAddress, config, dataDir, security };
}

/** The nodes that an earlier `layOutCluster` left in the folder, as their files describe them now. */
export function readLayout(dir: string): LocalNode[] {
  const nodes: LocalNode[] = [];
  while (true) {
    const config = configOf(dir, idAt(nodes.length));
    if (!existsSync(config)) return nodes;
    nodes.push(readNode(config));
  }
}
