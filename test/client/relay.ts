import { credentials, Server, ServerCredentials, type ServerDuplexStream } from '@grpc/grpc-js';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';
import {
  type ClientBatch,
  CoordinatorServiceClient,
  CoordinatorServiceService,
  type ServerBatch,
} from '../../src/protocol/wire.js';

export interface Link {
  toClient(batch: Partial<ServerBatch>): void;
  toNode(batch: Partial<ClientBatch>): void;
  /** Holds back all that the node sends, as if its event loop were blocked. */
  stall(durationMs: number): void;
  cut(): void;
}

/**
 * Stands between a client and a real node, as a mapped port or a faulty network does. The hooks may
 * change a batch before it is passed on.
 */
export async function startRelay(target: string) {
  const links = new Set<Link>();
  const relay = {
    address: '',
    target,
    sessions: 0,
    links,
    refusing: false,
    fromClient: (() => {}) as (batch: ClientBatch, link: Link) => void,
    fromNode: (() => {}) as (batch: ServerBatch, link: Link) => void,
    cut: () => links.forEach((link) => link.cut()),
  };

  function session(client: ServerDuplexStream<ClientBatch, ServerBatch>) {
    if (relay.refusing) return void client.end();
    relay.sessions++;
    const channel = new CoordinatorServiceClient(relay.target, credentials.createInsecure());
    const node = channel.session();
    const link: Link = {
      toClient: (batch) => links.has(link) && client.write({ replies: [], tasks: [], ...batch }),
      toNode: (batch) => links.has(link) && node.write({ requests: [], results: [], ...batch }),
      stall(durationMs) {
        node.pause();
        setTimeout(() => node.resume(), durationMs);
      },
      cut() {
        if (!links.delete(link)) return;
        client.end();
        node.cancel();
        channel.close();
      },
    };
    links.add(link);
    client.on('data', (batch) => (relay.fromClient(batch, link), link.toNode(batch)));
    node.on('data', (batch) => (relay.fromNode(batch, link), link.toClient(batch)));
    client.on('end', link.cut).on('cancelled', link.cut);
    node.on('end', link.cut).on('error', link.cut);
  }

  const server = new Server();
  server.addService({ session: CoordinatorServiceService.session }, { session });
  const bind = promisify(server.bindAsync.bind(server));
  relay.address = `127.0.0.1:${await bind('127.0.0.1:0', ServerCredentials.createInsecure())}`;
  onTestFinished(() => {
    relay.cut();
    server.forceShutdown();
  });
  return relay;
}

/** Removes the requests of one kind from a batch, and returns them. */
export function takeRequests(batch: ClientBatch, kind: string) {
  const taken = batch.requests.filter((request) => request.operation?.$case === kind);
  batch.requests = batch.requests.filter((request) => !taken.includes(request));
  return taken;
}
