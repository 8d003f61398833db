import { type ServerDuplexStream, status } from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import type { RaftMessage } from '../../raft/messages.js';
import type { Member, NodeId } from '../../raft/ports.js';
import { widenWindow } from '../grpc/widen-window.js';
import type { Log } from '../node/ports.js';
import type { Dial } from './connection.js';
import {
  checkGreeting,
  type Greeting,
  listedPeer,
  type Refusal,
  refusalStatus,
} from './handshake.js';
import { Link } from './link.js';
import { decodeMessage } from './message-codec.js';
import { type Peer, PEER_PROTOCOL_VERSION, type RaftBatch, type Welcome } from './wire.js';

/** The part of a replica that the transport drives. */
export interface ReplicaPort {
  readonly members: readonly Member[];
  readonly commitIndex: number;
  readonly removed: boolean;
  receive(message: RaftMessage): void;
  peerLost(id: NodeId): void;
}

interface TransportOptions {
  readonly self: Peer;
  readonly clusterId: string;
  readonly replica: ReplicaPort;
  readonly dial: Dial;
  readonly log: Log;
  /** Another instance has taken this node's place in the cluster. */
  readonly onReplaced: () => void;
}

type ReplicateCall = ServerDuplexStream<RaftBatch, Welcome>;

interface Caller {
  readonly greeting: Greeting;
  readonly call: ReplicateCall;
  /** Whether our membership gives its id to another instance. */
  contested: boolean;
}

/** A node that has just left the membership may still be sent the news. */
const LINGER_MS = 5000;
const MAX_CALLERS = 256;

/** Answers that count towards a majority. */
const COUNTED_KINDS: ReadonlySet<RaftMessage['kind']> = new Set([
  'pre-vote-reply',
  'vote-reply',
  'append-accepted',
  'heartbeat-reply',
]);

/** Carries Raft's messages: one stream out to each peer, and one in from each. */
export class Transport {
  readonly #options: TransportOptions;
  readonly #links = new Map<NodeId, Link>();
  readonly #callers = new Map<NodeId, Caller>();
  readonly #lingering = new Map<NodeId, NodeJS.Timeout>();
  readonly #greetingsAsMember = new WeakSet<Greeting>();
  #closed = false;

  constructor(options: TransportOptions) {
    this.#options = options;
  }

  linkTo(id: NodeId): Link | undefined {
    // Raft may send to a new member before it reports the change.
    if (!this.#links.has(id)) this.#route(id);
    return this.#links.get(id);
  }

  /** Follows a change of membership. */
  refresh(): void {
    for (const caller of this.#callers.values()) this.#review(caller);
    const memberIds = this.#options.replica.members.map(({ id }) => id);
    for (const id of new Set([...memberIds, ...this.#links.keys()])) this.#route(id);
  }

  /** Takes a stream whose greeting has passed the handshake. */
  accept(call: ReplicateCall, greeting: Greeting): void {
    const { id } = greeting.caller;
    const previous = this.#callers.get(id);
    if (!previous && this.#callers.size >= MAX_CALLERS) {
      call.emit('error', { code: status.RESOURCE_EXHAUSTED, details: 'Too many peers.' });
      return;
    }
    const caller: Caller = { greeting, call, contested: false };
    this.#callers.set(id, caller);
    previous?.call.end();
    call.on('data', (batch: RaftBatch) => this.#deliver(caller, batch));
    for (const event of ['end', 'error', 'cancelled']) call.on(event, () => this.#lose(caller));
    widenWindow(call);
    call.write({});
    this.#review(caller);
    this.#route(id);
    // The peer is evidently up, and is about to want answers.
    this.#links.get(id)?.connect();
  }

  close(): void {
    this.#closed = true;
    for (const timer of this.#lingering.values()) clearTimeout(timer);
    for (const link of this.#links.values()) link.close();
    this.#links.clear();
    const callers = [...this.#callers.values()];
    this.#callers.clear();
    for (const { call } of callers) call.end();
  }

  #deliver(caller: Caller, batch: RaftBatch): void {
    const { id } = caller.greeting.caller;
    let messages: RaftMessage[];
    try {
      messages = batch.messages.map((envelope) => decodeMessage(id, envelope));
    } catch (error) {
      this.#refuse(caller, { reason: `Node ${id} sent a bad batch: ${errorMessage(error)}.` });
      return;
    }
    for (const message of messages) {
      if (this.#callers.get(id) !== caller) return;
      // An instance may lead us, but never stand in for the one whose promises we rely on.
      if (caller.contested && COUNTED_KINDS.has(message.kind)) continue;
      this.#options.replica.receive(message);
    }
  }

  #review(caller: Caller): void {
    const { self, clusterId, replica } = this.#options;
    const { members, commitIndex } = replica;
    const refusal = checkGreeting(caller.greeting, { ...self, clusterId, members, commitIndex });
    if (refusal) this.#refuse(caller, refusal);
    const { id, instanceId } = caller.greeting.caller;
    caller.contested = (listedPeer(members, id)?.instanceId ?? instanceId) !== instanceId;
  }

  #refuse(caller: Caller, refusal: Refusal): void {
    this.#options.log.warn({ peer: caller.greeting.caller.id }, refusal.reason);
    caller.call.emit('error', refusalStatus(refusal));
  }

  #lose(caller: Caller): void {
    const { id } = caller.greeting.caller;
    if (this.#callers.get(id) !== caller) return;
    this.#callers.delete(id);
    if (!caller.call.destroyed) caller.call.end();
    this.#route(id);
    // Later, since a review can get here from inside the replica's own call to `onChange`.
    queueMicrotask(() => {
      if (!this.#closed) this.#options.replica.peerLost(id);
    });
  }

  /** Where `id` is: as our membership says, unless the peer itself has committed more than we. */
  #locate(id: NodeId): Peer | undefined {
    const { members, commitIndex } = this.#options.replica;
    const listed = listedPeer(members, id);
    const greeting = this.#callers.get(id)?.greeting;
    return greeting && (!listed || greeting.commitIndex > commitIndex) ? greeting.caller : listed;
  }

  #route(id: NodeId): void {
    if (this.#closed || id === this.#options.self.id) return;
    const peer = this.#locate(id);
    const link = this.#links.get(id);
    if (!peer) {
      if (link && !this.#lingering.has(id)) this.#linger(link);
      return;
    }
    clearTimeout(this.#lingering.get(id));
    this.#lingering.delete(id);
    if (link?.peer.instanceId === peer.instanceId && link.peer.peerAddress === peer.peerAddress) {
      return;
    }
    link?.close();
    const { dial, log } = this.#options;
    this.#links.set(
      id,
      new Link(peer, { dial, log, greet: this.#greet, onRefusal: this.#refused }),
    );
  }

  #linger(link: Link): void {
    const { id } = link.peer;
    const drop = (): void => {
      link.close();
      this.#links.delete(id);
      this.#lingering.delete(id);
    };
    this.#lingering.set(id, setTimeout(drop, LINGER_MS));
  }

  readonly #greet = (callee: Peer): Greeting => {
    const { self, clusterId, replica } = this.#options;
    const listed = listedPeer(replica.members, self.id);
    const isMember = listed?.instanceId === self.instanceId;
    const greeting = {
      protocolVersion: PEER_PROTOCOL_VERSION,
      clusterId,
      caller: isMember ? listed : self,
      callee,
      commitIndex: replica.commitIndex,
    };
    if (isMember) this.#greetingsAsMember.add(greeting);
    return greeting;
  };

  readonly #refused = (refusal: Refusal, greeting: Greeting): void => {
    // A node that knows it is a member has committed its predecessor's removal, so it is ahead of
    // anyone who still lists that one. If it is refused all the same, it is the predecessor.
    if (refusal.replaced && this.#greetingsAsMember.has(greeting)) this.#options.onReplaced();
    else this.#options.log.warn({ peer: greeting.callee.id }, refusal.reason);
  };
}
