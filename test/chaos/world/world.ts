/** Starts everything that a run needs, on loopback, and arranges for it to be ended. */
import { mkdtempSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Defer } from '../../../src/cli/clean-up.js';
import { type LocalNode, planCluster } from '../../../src/cli/local/layout.js';
import { claimPortBlock } from '../../../src/cli/local/ports.js';
import { type Client, connect, type Resource } from '../../../src/client/index.js';
import { parseAddress } from '../../../src/server/config/values.js';
import { type DatabaseServer, startDatabaseServer } from '../../support/database/server.js';
import { type Plan, writePlan } from '../plan.js';
import { RMS, TMS } from '../transfer.js';
import { createBooks } from './books.js';
import { Network } from './network.js';
import { MEMBERS, Nodes } from './nodes.js';
import { Services } from './services.js';
import type { Watcher } from './watcher.js';

export const DATABASE = 'database';
/** Where the RMs listen in the cluster's block of ports. */
const RM_PORT_OFFSET = 80;

export interface World {
  readonly nodes: Nodes;
  readonly services: Services;
  readonly network: Network;
  readonly database: DatabaseServer;
  /** The run's own client, which no cut reaches. */
  readonly tc: Client;
  /** A resource with nothing to do, whose branches only fill the log. */
  readonly ballast: Resource;
}

export async function createWorld(
  given: Pick<Plan, 'seed' | 'breakage' | 'historyPath' | 'originMs'>,
  watcher: Watcher,
  defer: Defer,
): Promise<World> {
  const dir = mkdtempSync(join(tmpdir(), 'quorate-chaos-'));
  defer(() => rm(dir, { recursive: true, force: true }));
  const ports = await claimPortBlock();
  defer(() => ports.release());
  const database = await startDatabaseServer(['--innodb-flush-log-at-trx-commit=1']);
  defer(database.stop);
  await createBooks(database.url);

  const { basePort } = ports;
  const places = planCluster({ dir, basePort, nodes: MEMBERS + 1 });
  const network = new Network();
  defer(() => network.close());
  const addresses = {
    endpoints: places.map(({ address }) => address),
    databaseUrl: database.url,
    rmPorts: { rm1: basePort + RM_PORT_OFFSET, rm2: basePort + RM_PORT_OFFSET + 1 },
  };
  writePlan(dir, { ...given, ...addresses, detours: await wire(network, places, addresses) });

  const nodes = new Nodes(places, watcher);
  defer(() => nodes.stop());
  await nodes.found(dir, basePort);
  const tc = await connect(addresses.endpoints, { connectTimeoutMs: 30_000, closeTimeoutMs: 0 });
  defer(() => tc.close());
  const nothing = (): undefined => undefined;
  const ballast = await tc.resource('ballast', { commit: nothing, rollback: nothing });

  const services = new Services(dir, watcher);
  defer(() => services.stop());
  for (const names of [RMS, TMS]) await Promise.all(names.map((name) => services.start(name)));
  return { nodes, services, network, database, tc, ballast };
}

/** Puts a proxy between each process and each port that it calls. */
async function wire(
  network: Network,
  places: readonly LocalNode[],
  { databaseUrl, rmPorts }: Pick<Plan, 'databaseUrl' | 'rmPorts'>,
): Promise<Plan['detours']> {
  const detours: Record<string, Record<number, number>> = {};
  const link = async (callers: readonly string[], callee: string, port: number): Promise<void> => {
    for (const caller of callers) {
      (detours[caller] ??= {})[port] = await network.proxy(caller, callee, port);
    }
  };
  for (const { id, address, peerAddress } of places) {
    const peers = places.map((place) => place.id).filter((peer) => peer !== id);
    await link(peers, id, parseAddress(peerAddress).port);
    await link([...TMS, ...RMS], id, parseAddress(address).port);
  }
  await link(RMS, DATABASE, Number(new URL(databaseUrl).port));
  for (const name of RMS) await link(TMS, name, rmPorts[name]);
  return detours;
}
