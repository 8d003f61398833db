import {
  type ChannelCredentials,
  credentials as grpcCredentials,
  type Server,
  type ServerDuplexStream,
  status,
} from '@grpc/grpc-js';
import { assert, required } from '../../common/assert.js';
import { errorMessage } from '../../common/error-message.js';
import { servedSession } from '../../protocol/session-codec.js';
import type { RaftMessage } from '../../raft/messages.js';
import type { Member, NodeId, StoredState } from '../../raft/ports.js';
import type { DataFolder } from '../../storage/data-folder.js';
import { dialSession, serveSession } from '../grpc/stream-channel.js';
import type { Forwarder, Log, OpenSession } from '../node/ports.js';
import { QuietLog } from '../quiet-log.js';
import { Admission } from './admission.js';
import { type Dial, dialWith } from './connection.js';
import type { Founder } from './founding.js';
import { checkGreeting, type Greeting, readGreeting, refusalStatus } from './handshake.js';
import { PeerError } from './peer-error.js';
import { type ReplicaPort, Transport } from './transport.js';
import { type Identity, type PeerServiceServer, PeerServiceService } from './wire.js';

interface PeerNetworkOptions {
  readonly folder: DataFolder;
  /** The addresses that others are to use. */
  readonly self: Founder & Pick<Identity, 'address' | 'httpAddress' | 'seataAddress'>;
  /** With this node among them, or empty to wait for `member add`. Only a new folder uses them. */
  readonly founders: readonly Founder[];
  readonly log: Log;
  readonly credentials?: ChannelCredentials;
  /** Called once, when this node learns that it is no longer a member. */
  readonly onStop: (reason: PeerError) => void;
}

/** The part of a node that its peers reach. */
interface PeerNode {
  readonly replica: ReplicaPort;
  readonly acceptForwarded: OpenSession;
}

const NOT_READY = { code: status.UNAVAILABLE, details: 'The node is starting or stopping.' };

/**
 * A node's dealings with other nodes. Its host calls `addTo`, `establish` and `attach` in that
 * order, `refresh` on each change of the replica, and `close` at the end.
 */
export class PeerNetwork {
  /** For other clients of the peer ports. */
  readonly credentials: ChannelCredentials;
  readonly #options: PeerNetworkOptions;
  readonly #log: Log;
  readonly #dial: Dial;
  readonly #admission: Admission;
  #attached: { readonly node: PeerNode; readonly transport: Transport } | undefined;
  #closed = false;
  #removed = false;

  constructor(options: PeerNetworkOptions) {
    const { folder, self, founders } = options;
    assert(
      founders.length === 0 || founders.some(({ id }) => id === self.id),
      'a founder is in its own list of founders',
    );
    this.credentials = options.credentials ?? grpcCredentials.createInsecure();
    this.#options = options;
    this.#log = new QuietLog(options.log);
    this.#dial = dialWith(this.credentials);
    const view = (): ReplicaPort | undefined => this.#attached?.node.replica;
    this.#admission = new Admission({
      folder,
      self,
      founders,
      dial: this.#dial,
      log: this.#log,
      view,
    });
  }

  addTo(server: Server): void {
    const service: PeerServiceServer = {
      identify: ({ request }, reply) => {
        const identity = this.#admission.identityFor(request.caller);
        reply(identity ? null : NOT_READY, identity);
        if (request.caller) this.#admission.hearFrom(request.caller);
      },
      introduce: ({ request }, reply) => {
        this.#admission.acceptIntroduction(request).then(
          (identity) => reply(null, identity),
          (error: unknown) => reply(refusalStatus({ reason: errorMessage(error) })),
        );
      },
      replicate: (call) => {
        const greeting = this.#shakeHands(call);
        if (greeting) this.#attached?.transport.accept(call, greeting);
      },
      forward: (call) => {
        if (this.#shakeHands(call) && this.#attached) {
          serveSession(call, this.#attached.node.acceptForwarded);
        }
      },
    };
    const forward = servedSession(PeerServiceService.forward);
    server.addService({ ...PeerServiceService, forward }, service);
  }

  /** Waits until this node has a cluster, and gives what Raft starts from. */
  async establish(): Promise<{ clusterId: string; stored: StoredState }> {
    const clusterId = await this.#admission.establish();
    return { clusterId, stored: this.#options.folder.takeStoredState() };
  }

  /** Starts to carry the node's messages. */
  attach(node: PeerNode): void {
    if (this.#closed) return;
    const { folder, self } = this.#options;
    const transport = new Transport({
      self: { id: self.id, instanceId: folder.instanceId, peerAddress: self.peerAddress },
      clusterId: required(folder.clusterId, 'the cluster id'),
      replica: node.replica,
      dial: this.#dial,
      log: this.#log,
      onReplaced: () => this.#leave(),
    });
    this.#attached = { node, transport };
    this.refresh();
  }

  refresh(): void {
    this.#attached?.transport.refresh();
    if (this.#attached?.node.replica.removed) this.#leave();
  }

  send(to: NodeId, message: RaftMessage): void {
    this.#attached?.transport.linkTo(to)?.send(message);
  }

  readonly forwarder: Forwarder = {
    open: (leaderId, client) => {
      const call = this.#attached?.transport.linkTo(leaderId)?.forward();
      if (call) return dialSession(call, client);
      setImmediate(() => client.close());
      return { send: () => undefined, close: () => undefined };
    },
  };

  /** A node's peer address. It is known too for a leader that the membership does not list yet. */
  addressOf(id: NodeId): string | undefined {
    const { self } = this.#options;
    if (id === self.id) return self.peerAddress;
    return this.#attached?.transport.linkTo(id)?.peer.peerAddress;
  }

  /** Ties a new node to this cluster, and gives the attributes to add it as a member with. */
  introduce(node: Founder): Promise<Member['attributes']> {
    return this.#admission.introduce(node);
  }

  close(): void {
    this.#closed = true;
    this.#admission.abandon(new PeerError('closed', 'The node stopped before it had a cluster.'));
    this.#attached?.transport.close();
    this.#attached = undefined;
  }

  /** Ends the call, and returns undefined, unless the caller may talk to this node now. */
  #shakeHands<In, Out>(call: ServerDuplexStream<In, Out>): Greeting | undefined {
    const { folder, self } = this.#options;
    const replica = this.#attached?.node.replica;
    const greeting = readGreeting(call.metadata);
    const refusal = greeting
      ? checkGreeting(greeting, {
          id: self.id,
          instanceId: folder.instanceId,
          clusterId: folder.clusterId,
          members: replica?.members ?? [],
          commitIndex: replica?.commitIndex ?? 0,
        })
      : { reason: 'A stream on the peer port did not say which node it is from.' };
    if (refusal) this.#log.warn({ from: call.getPeer() }, refusal.reason);
    else if (replica) return greeting;
    call.emit('error', refusal ? refusalStatus(refusal) : NOT_READY);
    return undefined;
  }

  #leave(): void {
    if (this.#removed) return;
    this.#removed = true;
    const { folder, self, onStop } = this.#options;
    const message =
      `Node ${self.id} was removed from the cluster. To bring it back, empty its data folder ` +
      `${folder.path}, start it, and run \`quorate member add\`.`;
    // Later, so that the host does not take the node apart from inside the replica's own call.
    setImmediate(() => onStop(new PeerError('removed', message)));
  }
}
