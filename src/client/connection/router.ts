import type { CredentialSource } from '../../protocol/credentials.js';
import type { ClusterView, ServerBatch } from '../../protocol/wire.js';
import type { AddressBook } from './address-book.js';
import type { Clock } from './clock.js';
import type { Refusal } from './dial.js';
import { Session, type SessionListener } from './session.js';

/** A node that is silent or leaderless for this long is left as soon as a better one answers. */
const DOUBT_MS = 1000;
/** A session that is silent, or unproven, for this long is closed with nothing to replace it. */
const GIVE_UP_MS = 3000;
/** The head start that one address gets before the next is tried beside it. */
const STAGGER_MS = 150;
const MAX_SEARCH_PAUSE_MS = 400;
const MAX_LEADER_PAUSE_MS = 10_000;
/** Lets tasks and results that are on their way arrive before a drained session is ended. */
const LINGER_MS = 250;
const MAX_DRAINING_SESSIONS = 4;
/** After this long without our cluster, another one at a given endpoint is its replacement. */
const REPLACEMENT_MS = 3000;

interface RouterListener {
  received(session: Session, batch: ServerBatch): void;
  /** This session takes all new work from now on. Earlier ones only finish what they have. */
  adopted(session: Session): void;
  /** Nothing more will be answered on this session. */
  lost(session: Session): void;
}

/**
 * Chooses the node to talk to. A new session starts as a candidate, and becomes the current one
 * only when its first view proves it better. So a node that cannot be reached costs callers nothing.
 */
export class Router implements SessionListener {
  readonly #addresses: AddressBook;
  readonly #credentials: CredentialSource;
  readonly #clock: Clock;
  readonly #listener: RouterListener;
  readonly #candidates = new Map<string, Session>();
  /** Former current sessions, with the time at which each was last seen busy. */
  readonly #draining = new Map<Session, number>();
  #current: Session | undefined;
  #clusterId = '';
  #lostAtMs = 0;
  /** When the current node was last known to have a leader. */
  #ledAtMs = 0;
  /** The current node's last word was that it cannot reach a leader. */
  #refusing = false;
  #stopped = false;

  constructor(
    addresses: AddressBook,
    credentials: CredentialSource,
    clock: Clock,
    listener: RouterListener,
  ) {
    this.#addresses = addresses;
    this.#credentials = credentials;
    this.#clock = clock;
    this.#listener = listener;
  }

  get current(): Session | undefined {
    return this.#current;
  }

  get sessions(): Session[] {
    const current = this.#current ? [this.#current] : [];
    return [...current, ...this.#draining.keys(), ...this.#candidates.values()];
  }

  /** Says why requests go unanswered, as far as is known here. */
  describeTrouble(): string {
    const current = this.#current;
    if (!current) return `no node can be reached (${this.#addresses.describeFailures()})`;
    if (current.silentForMs >= DOUBT_MS) return `the node at ${current.address} is silent`;
    if (this.#refusing || !hasLeader(current.view)) {
      return `the node at ${current.address} has no leader, so most nodes may be down or cut off`;
    }
    return `the cluster, reached at ${current.address}, is overloaded or changing its leader`;
  }

  /** Why nodes that are up will not have this client, if it has no session. */
  refusal(tried: 'all' | 'some'): Refusal | undefined {
    return this.#current ? undefined : this.#addresses.refusalSince(this.#lostAtMs, tried);
  }

  noteReply(session: Session, reachedLeader: boolean): void {
    if (session === this.#current) this.#refusing = !reachedLeader;
  }

  tick(): void {
    const nowMs = this.#clock.nowMs;
    if (hasLeader(this.#current?.view)) this.#ledAtMs = nowMs;
    for (const session of this.sessions) {
      session.tick();
      if (session.silentForMs >= GIVE_UP_MS) session.close('no answer');
    }
    for (const session of this.#candidates.values()) {
      if (nowMs - session.openedAtMs >= GIVE_UP_MS) session.close('it has no leader');
    }
    for (const [session, busyAtMs] of this.#draining) {
      session.withdrawIfIdle();
      if (session.silentForMs >= DOUBT_MS) session.close('no answer');
      else if (session.unanswered + session.runningTasks > 0) this.#draining.set(session, nowMs);
      else if (nowMs - busyAtMs >= GIVE_UP_MS) session.close('it was drained');
      else if (nowMs - busyAtMs >= LINGER_MS) session.end();
    }
    this.steer();
  }

  /** Opens the next candidate, if there is a reason to look for another node. */
  steer(): void {
    if (this.#stopped) return;
    const address = this.#searching() ? this.#nextToSearch() : this.#leaderToTry();
    if (address === undefined) return;
    this.#candidates.set(address, new Session(address, this.#credentials, this.#clock, this));
  }

  /** Opens no more sessions, and asks the nodes to close those that have carried work. */
  stop(): void {
    this.#stopped = true;
    for (const session of this.#candidates.values()) session.close('the client closed');
    for (const session of this.sessions) session.end();
  }

  received(session: Session, batch: ServerBatch): void {
    if (this.#candidates.get(session.address) === session) {
      if (session.view) this.#consider(session, session.view);
      return;
    }
    this.#listener.received(session, batch);
    if (batch.view && session === this.#current) {
      this.#learn(batch.view);
      this.steer();
    }
  }

  closed(session: Session, reason: string): void {
    if (this.#candidates.get(session.address) === session) {
      this.#candidates.delete(session.address);
      // Only a new session's refusal counts: after a revocation the next may have a new token.
      this.#addresses.failed(session.address, reason, session.refusal);
    } else {
      if (session === this.#current) {
        this.#current = undefined;
        this.#lostAtMs = this.#clock.nowMs;
        this.#addresses.failed(session.address, reason);
      }
      this.#draining.delete(session);
      this.#listener.lost(session);
    }
    this.steer();
  }

  #searching(): boolean {
    return (
      !this.#current ||
      this.#current.silentForMs >= DOUBT_MS ||
      this.#clock.nowMs - this.#ledAtMs >= DOUBT_MS ||
      this.#refusing
    );
  }

  #nextToSearch(): string | undefined {
    for (const candidate of this.#candidates.values()) {
      if (!candidate.view && this.#clock.nowMs - candidate.openedAtMs < STAGGER_MS)
        return undefined;
    }
    const due = this.#addresses
      .due(MAX_SEARCH_PAUSE_MS)
      .filter((address) => !this.#candidates.has(address));
    // The current address is worth a try too, last: only the connection may be dead, or a load
    // balancer may lead elsewhere.
    return due.find((address) => address !== this.#current?.address) ?? due[0];
  }

  #leaderToTry(): string | undefined {
    const leader = this.#addresses.leader;
    const view = this.#current?.view;
    if (leader === undefined || view?.nodeId === view?.leaderId) return undefined;
    if (this.#candidates.has(leader)) return undefined;
    return this.#addresses.isDue(leader, MAX_LEADER_PAUSE_MS) ? leader : undefined;
  }

  #consider(candidate: Session, view: ClusterView): void {
    const current = this.#current;
    if (!this.#isOurCluster(candidate, view)) {
      candidate.close('it belongs to another cluster');
    } else if (!current || current.silentForMs >= DOUBT_MS) {
      this.#adopt(candidate, view, 'abandon');
    } else if (!hasLeader(view)) {
      // It stays a candidate for a while, since it may be about to learn of one.
    } else if (view.nodeId === current.view?.nodeId) {
      candidate.close('it leads to the node that is already in use');
    } else if (this.#searching()) {
      this.#adopt(candidate, view, 'abandon');
    } else if (view.nodeId === view.leaderId) {
      this.#adopt(candidate, view, 'drain');
    } else {
      candidate.close('it is not the leader');
    }
  }

  #isOurCluster(candidate: Session, view: ClusterView): boolean {
    if (this.#clusterId === '' || view.clusterId === this.#clusterId) return true;
    // A restored or re-created cluster has a new id. Take it only as a restarted process would.
    return (
      !this.#current &&
      this.#addresses.isGiven(candidate.address) &&
      this.#clock.nowMs - this.#lostAtMs >= REPLACEMENT_MS
    );
  }

  #adopt(session: Session, view: ClusterView, leave: 'drain' | 'abandon'): void {
    const previous = this.#current;
    this.#candidates.delete(session.address);
    this.#addresses.succeeded(session.address);
    this.#current = session;
    this.#ledAtMs = this.#clock.nowMs;
    this.#refusing = false;
    this.#learn(view);

    this.#listener.adopted(session);
    if (previous && leave === 'drain') {
      previous.withdrawIfIdle();
      this.#draining.set(previous, this.#clock.nowMs);
      const [oldest] = this.#draining.keys();
      if (this.#draining.size > MAX_DRAINING_SESSIONS) oldest?.close('the leader moved on');
    } else if (previous) {
      this.#addresses.failed(previous.address, 'it was silent or had no leader');
      previous.close('another node answered');
    }
    this.steer();
  }

  #learn(view: ClusterView): void {
    this.#clusterId = view.clusterId || this.#clusterId;
    this.#addresses.learn(view);
  }
}

/** A node that was removed from the cluster may still name the last leader that it knew. */
function hasLeader(view: ClusterView | undefined): boolean {
  return view !== undefined && view.leaderId !== '' && view.nodes.some((n) => n.id === view.nodeId);
}
