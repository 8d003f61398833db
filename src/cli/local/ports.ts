/** Finds ports on loopback for a cluster. */
import { randomInt } from 'node:crypto';
import { createServer, type Server } from 'node:net';
import { HTTP_PORT_OFFSET, PEER_PORT_OFFSET } from '../../server/config/settings.js';
import { MAX_NODES } from '../options.js';

export const LOOPBACK = '127.0.0.1';
/** All ports of a local cluster lie within this many of its base port. */
export const PORTS_PER_CLUSTER = 100;
/** A local node's Seata port is this far above its client port. */
export const SEATA_PORT_OFFSET = 60;
const OFFSETS = [0, PEER_PORT_OFFSET, HTTP_PORT_OFFSET, SEATA_PORT_OFFSET];

// Below the ports that Linux, macOS and Windows give to outgoing connections.
const FIRST_BLOCK = 120;
const BLOCK_LIMIT = 320;
const MAX_ATTEMPTS = 200;

function occupy(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.once('error', () => resolve(undefined));
    server.listen(port, LOOPBACK, () => resolve(server.unref()));
  });
}

/** The first of the ports on which we cannot listen. */
export async function firstTakenPort(ports: readonly number[]): Promise<number | undefined> {
  for (const port of ports) {
    const server = await occupy(port);
    if (server === undefined) return port;
    await new Promise((resolve) => server.close(resolve));
  }
  return undefined;
}

export interface PortBlock {
  readonly basePort: number;
  release(): void;
}

/**
 * Claims a free block of ports. The claim is a listener on the block's last port, which nodes do
 * not use: other processes keep off even while nodes are down, and the claim ends with ours.
 */
export async function claimPortBlock(): Promise<PortBlock> {
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const basePort = randomInt(FIRST_BLOCK, BLOCK_LIMIT) * PORTS_PER_CLUSTER;
    const claim = await occupy(basePort + PORTS_PER_CLUSTER - 1);
    if (claim === undefined) continue;
    const clientPorts = Array.from({ length: MAX_NODES }, (_, position) => basePort + position);
    const ports = clientPorts.flatMap((port) => OFFSETS.map((offset) => port + offset));
    if ((await firstTakenPort(ports)) === undefined) {
      return { basePort, release: () => void claim.close() };
    }
    claim.close();
  }
  throw new Error(`Found no free ports on ${LOOPBACK}. Check that programs may listen there.`);
}
