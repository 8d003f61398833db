/** Peer networks in this process, on real ports and folders, under a replica that only records. */
import { promisify } from 'node:util';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { onTestFinished } from 'vitest';
import type { RaftMessage } from '../../src/raft/messages.js';
import type { Member } from '../../src/raft/ports.js';
import type { OpenSession } from '../../src/server/node/ports.js';
import { peerServerOptions } from '../../src/server/peers/connection.js';
import type { Founder } from '../../src/server/peers/founding.js';
import type { PeerError } from '../../src/server/peers/peer-error.js';
import { PeerNetwork } from '../../src/server/peers/peer-network.js';
import type { DataFolder } from '../../src/storage/data-folder.js';
import { open } from '../storage/support.js';
import { scratchFolder } from '../support/cli.js';
import { eventually } from '../support/eventually.js';

export class TestPeer {
  readonly received: RaftMessage[] = [];
  readonly lost: string[] = [];
  readonly warnings: string[] = [];
  /** The `cause` field of each warning that has one. */
  readonly causes: unknown[] = [];
  readonly notes: string[] = [];
  readonly stops: PeerError[] = [];
  readonly replica = {
    members: [] as readonly Member[],
    commitIndex: 1,
    removed: false,
    receive: (message: RaftMessage) => void this.received.push(message),
    peerLost: (id: string) => void this.lost.push(id),
  };
  acceptForwarded: OpenSession = (client) => ({ send() {}, close: () => client.close() });
  peerAddress = '127.0.0.1:0';
  folder!: DataFolder;
  network!: PeerNetwork;
  #server = new Server(peerServerOptions);

  constructor(
    readonly id: string,
    readonly path = scratchFolder(),
  ) {
    onTestFinished(() => this.stop());
  }

  get member(): Member {
    const { id, peerAddress, folder } = this;
    const attributes = { address: `${id}:1`, peerAddress, instanceId: folder.instanceId };
    return { id, role: 'voter', attributes };
  }

  /** Takes a port, so that lists of founders can name it. Nothing answers there until `start`. */
  async listen(peerAddress = this.peerAddress): Promise<this> {
    const bind = promisify(this.#server.bindAsync.bind(this.#server));
    const port = await bind(peerAddress, ServerCredentials.createInsecure());
    this.peerAddress = peerAddress.replace(/\d+$/, `${port}`);
    return this;
  }

  /** Answers at its port, but goes no further. */
  async open(founders: readonly Founder[]): Promise<void> {
    const { id, peerAddress } = this;
    this.folder = await open(this.path, id);
    this.network = new PeerNetwork({
      folder: this.folder,
      self: { id, address: `${id}:1`, peerAddress },
      founders,
      log: {
        info: (_, message) => this.notes.push(message),
        warn: (fields, message) => {
          this.warnings.push(message);
          if ('cause' in fields) this.causes.push(fields.cause);
        },
      },
      onStop: (reason) => this.stops.push(reason),
    });
    this.network.addTo(this.#server);
  }

  /** Resolves to the cluster id, once the node has one and carries messages. */
  async start(founders: readonly Founder[]): Promise<string> {
    await this.open(founders);
    const { clusterId, stored } = await this.network.establish();
    this.replica.members = stored.snapshot?.members ?? [];
    this.network.attach({
      replica: this.replica,
      acceptForwarded: (client) => this.acceptForwarded(client),
    });
    return clusterId;
  }

  /** Starts a node that is expected to wait, and resolves once it says what for. */
  async startWaiting(founders: readonly Founder[] = []) {
    const established = this.start(founders);
    established.catch(() => undefined);
    await eventually(() => this.notes.length > 0);
    return { established };
  }

  learn(members: readonly Member[], commitIndex: number): void {
    Object.assign(this.replica, { members, commitIndex });
    this.network.refresh();
  }

  /** Sends again and again, as Raft does, until a message of this kind and term has arrived. */
  async reaches(other: TestPeer, term = 1): Promise<void> {
    const message = { kind: 'heartbeat', from: this.id, term, commitIndex: 0, round: 0 } as const;
    await eventually(() => {
      this.network.send(other.id, message);
      return other.received.some((one) => one.from === this.id && one.term === term);
    });
  }

  async stop(): Promise<void> {
    this.network?.close();
    this.#server.forceShutdown();
    this.#server = new Server(peerServerOptions);
    await this.folder?.close();
  }
}

export function listening(...ids: string[]): Promise<TestPeer[]> {
  return Promise.all(ids.map((id) => new TestPeer(id).listen()));
}

export async function foundedPeers(...ids: string[]): Promise<TestPeer[]> {
  const peers = await listening(...ids);
  await Promise.all(peers.map((peer) => peer.start(peers)));
  return peers;
}

/** A new instance, which `leader` has tied to its cluster. */
export async function introduced(leader: TestPeer, id: string): Promise<TestPeer> {
  const peer = await new TestPeer(id).listen();
  const { established } = await peer.startWaiting();
  await leader.network.introduce(peer);
  await established;
  return peer;
}
