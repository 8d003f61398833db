/** One node's life: joins its logic to a disk, a clock and its ports, and takes them apart again. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Replica } from '../raft/replica.js';
import type { TransferResult } from '../raft/results.js';
import { DataFolder } from '../storage/data-folder.js';
import { addAdminService, type AdminContext, type Running } from './admin/admin-service.js';
import { announceAddresses } from './admin/announce-addresses.js';
import { addBackupService } from './backup/backup-service.js';
import type { NodeConfig } from './config/load-config.js';
import { consoleRoutes } from './console/routes.js';
import { CoordinatorFrontDoor } from './grpc/coordinator-service.js';
import { createClientPort, createPeerPort } from './grpc/node-ports.js';
import type { GrpcPort } from './grpc/port.js';
import { HttpPort } from './http/http-port.js';
import { Monitor } from './metrics/monitor.js';
import { CoordinatorNode } from './node/coordinator-node.js';
import type { NodeRuntime } from './node/ports.js';
import { PeerError } from './peers/peer-error.js';
import { PeerNetwork } from './peers/peer-network.js';
import { Discovery } from './seata/discovery.js';
import { SeataFrontDoor } from './seata/front-door.js';
import { Security } from './security/security.js';

interface NodeControls {
  readonly log: Logger;
  /** Asks the node to hand over its leadership and its clients, and then to stop. */
  readonly stop: AbortSignal;
  /** Asks it to stop without a hand-over, as when the whole cluster stops. */
  readonly stopNow: AbortSignal;
  /** The ports are open. The node may still be waiting for its cluster. */
  onListening(): void;
}

const TICK_MS = 10;
const HAND_OVER_PAUSE_MS = 20;
/** How long calls under way may take to finish once a port closes. */
const CLOSING_GRACE_MS = 1000;

const runtime: NodeRuntime = {
  monotonicMs: () => performance.now(),
  wallClockMs: Date.now,
  random: Math.random,
  defer: (work) => void setImmediate(work),
};

function aborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve(), { once: true });
  });
}

/** Returns once another node leads, none can, or `giveUp` settles. */
async function handOver(replica: Replica, giveUp: Promise<void>, log: Logger): Promise<void> {
  const outOfTime = giveUp.then(() => true);
  while (replica.role === 'leader') {
    if (await Promise.race([outOfTime, sleep(HAND_OVER_PAUSE_MS, false)])) return;
    const transfer = new Promise<TransferResult>((done) => {
      replica.transferLeadership(undefined, done);
    });
    const result = await Promise.race([transfer, giveUp]);
    if (result?.kind === 'done') log.info({ successor: result.leaderId }, 'Handed over');
    if (result?.kind !== 'refused' || result.reason === 'bad-target') return;
    log.info({ reason: result.reason }, result.message);
  }
}

class NodeHost implements AdminContext {
  readonly id: string;
  readonly peers: PeerNetwork;
  readonly #config: NodeConfig;
  readonly #folder: DataFolder;
  readonly log: Logger;
  readonly #clientPort: GrpcPort;
  readonly #peerPort: GrpcPort;
  readonly #frontDoor: CoordinatorFrontDoor;
  readonly #monitor: Monitor;
  readonly #discovery: Discovery;
  readonly #seataDoor: SeataFrontDoor;
  readonly #http: HttpPort;
  #running: Running | undefined;
  #ticker: NodeJS.Timeout | undefined;
  #reportedTerm = 0;
  #closed = false;

  constructor(
    config: NodeConfig,
    folder: DataFolder,
    security: Security,
    log: Logger,
    fail: (error: Error) => void,
  ) {
    const { id, address, peerAddress, httpAddress, seataAddress, founders } = config;
    this.id = id;
    this.#config = config;
    this.#folder = folder;
    this.log = log;
    this.#clientPort = createClientPort(config, security);
    this.#peerPort = createPeerPort(config, security);
    const servers = { client: this.#clientPort.server, peer: this.#peerPort.server };
    this.#frontDoor = new CoordinatorFrontDoor(servers.client);
    this.#monitor = new Monitor(this, servers.client, security);
    // Seata's clients have neither tokens nor TLS, so a port that has them is not for them.
    const plainHttp = !config.security.tokens && !config.security.tls;
    this.#discovery = new Discovery(id, () => this.#running?.replica, plainHttp);
    const discovery = this.#discovery.routes;
    this.#seataDoor = new SeataFrontDoor({ log, discovery, undoSweepMs: config.seataUndoSweepMs });
    const routes = {
      ...(plainHttp && discovery),
      ...this.#monitor.routes,
      ...consoleRoutes(this, config),
    };
    this.#http = new HttpPort(routes, log, security);
    const self = { id, address, peerAddress, httpAddress, seataAddress };
    const credentials = security.peerCredentials;
    this.peers = new PeerNetwork({ folder, self, founders, credentials, log, onStop: fail });
    this.peers.addTo(servers.peer);
    addAdminService(servers.client, this, 'client');
    addAdminService(servers.peer, this, 'peer');
    addBackupService(servers, this);
  }

  running(): Running | undefined {
    return this.#running;
  }

  async listen(): Promise<void> {
    const { address, peerAddress, httpAddress, seataAddress, seataListen } = this.#config;
    await this.#clientPort.listen(this.#config.listen, '--listen');
    await this.#peerPort.listen(this.#config.peerListen, '--peer-listen');
    await this.#http.listen(this.#config.httpListen);
    if (seataListen) await this.#seataDoor.listen(seataListen);
    this.log.info({ address, peerAddress, httpAddress, seataAddress }, 'Listening');
    for (const warning of this.#config.security.warnings) this.log.warn({}, warning);
  }

  /** Waits until the node has a cluster, and starts to take part in it. */
  async takePart(): Promise<void> {
    const { peers } = this;
    const { clusterId, stored } = await peers.establish();
    if (this.#closed) return;
    const node: CoordinatorNode = new CoordinatorNode({
      id: this.id,
      clusterId,
      stored,
      storage: this.#monitor.timed(this.#folder.storage),
      runtime,
      sendRaft: (to, message) => peers.send(to, message),
      forwarder: peers.forwarder,
      log: this.log,
      onChange: () => {
        peers.refresh();
        this.#reportLeader(node.replica);
        this.#discovery.refresh();
      },
      raftSettings: this.#config.raft,
      settings: this.#config.node,
    });
    node.start(() => {
      if (this.#closed) return;
      this.#running = { clusterId, replica: node.replica, node };
      this.#ticker = setInterval(() => node.tick(), TICK_MS);
      peers.attach(node);
      this.#frontDoor.open(node.openSession);
      if (this.#config.seataListen) this.#seataDoor.open(node);
      void announceAddresses(
        this.#config,
        node.replica,
        peers.credentials,
        this.log,
        () => this.#closed,
      );
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#monitor.stop();
    this.#frontDoor.dismissStreams();
    await Promise.all([
      this.#clientPort.close(CLOSING_GRACE_MS),
      this.#seataDoor.close(CLOSING_GRACE_MS),
    ]);
    this.#http.close();
    clearInterval(this.#ticker);
    this.peers.close();
    await this.#peerPort.close(CLOSING_GRACE_MS);
    await this.#folder.close();
  }

  #reportLeader({ leaderId, term }: Replica): void {
    if (leaderId === undefined || term === this.#reportedTerm) return;
    this.#reportedTerm = term;
    this.log.info({ leader: leaderId, term }, `Node ${leaderId} leads`);
  }
}

/**
 * Runs a node until it is asked to stop. If it cannot start or cannot go on, this rejects with the
 * cause and the cure.
 */
export async function runNode(config: NodeConfig, controls: NodeControls): Promise<void> {
  const { log, stop, stopNow } = controls;
  const failure = new AbortController();
  const fail = (error: unknown): void => failure.abort(error);
  const halted = Promise.race([aborted(stopNow), aborted(failure.signal)]);

  // First, so that a bad certificate leaves no data folder behind.
  const security = new Security(config.security, config.peerAddress, log);
  const folder = await DataFolder.open({
    path: config.dataDir,
    nodeId: config.id,
    onFailure: fail,
  });
  const host = new NodeHost(config, folder, security, log, fail);
  try {
    await host.listen();
    controls.onListening();
    host.takePart().catch(fail);
    await Promise.race([aborted(stop), halted]);

    const replica = host.running()?.replica;
    if (replica !== undefined) {
      const timedOut = sleep(config.shutdownTimeoutMs, undefined, { ref: false });
      await handOver(replica, Promise.race([halted, timedOut]), log);
    }
    failure.signal.throwIfAborted();
  } catch (error) {
    // Being removed is what the operator asked for. A failure would get the node restarted.
    if (!(error instanceof PeerError && error.kind === 'removed')) throw error;
    log.warn({}, error.message);
  } finally {
    security.close();
    await host.close();
  }
  log.info({}, 'Stopped');
}
