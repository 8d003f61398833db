import { Coordinator } from '../../coordinator/coordinator.js';
import { decodeBatch } from '../../coordinator/entry-codec.js';
import type { ClientBatch, ClusterView } from '../../protocol/wire.js';
import type { RaftMessage } from '../../raft/messages.js';
import type { LogPosition, NodeId, RaftStorage, StoredState } from '../../raft/ports.js';
import { Replica } from '../../raft/replica.js';
import type { RaftSettings } from '../../raft/settings.js';
import { EarlySessions } from './early-sessions.js';
import { Leader } from './leader.js';
import type { Channel, Forwarder, Log, NodeRuntime, OpenSession } from './ports.js';
import { Relay, type Route } from './relay.js';
import { DEFAULT_NODE_SETTINGS, type NodeSettings } from './settings.js';
import { Tallies } from './tallies.js';

interface CoordinatorNodeOptions {
  readonly id: NodeId;
  readonly clusterId: string;
  readonly stored: StoredState;
  readonly storage: RaftStorage;
  readonly runtime: NodeRuntime;
  readonly sendRaft: (to: NodeId, message: RaftMessage) => void;
  readonly forwarder: Forwarder;
  readonly log: Log;
  /** Called when the node's role, term, leader or members may have changed. */
  readonly onChange: () => void;
  readonly raftSettings?: Partial<RaftSettings>;
  readonly settings?: Partial<NodeSettings>;
}

const NOWHERE: Channel<ClientBatch> = { send: () => undefined, close: () => undefined };

/**
 * All of one node's logic, with no I/O of its own: a Raft replica of the coordinator, a relay for
 * each client session, and the leader's duties while it leads.
 */
export class CoordinatorNode {
  readonly replica: Replica;
  readonly coordinator = new Coordinator();
  readonly tallies = new Tallies();
  readonly settings: NodeSettings;
  readonly #options: CoordinatorNodeOptions;
  readonly #relays = new Set<Relay>();
  readonly #earlySessions = new EarlySessions();
  #leader: Leader | undefined;
  #route: Route | undefined;
  #view: ClusterView;

  constructor(options: CoordinatorNodeOptions) {
    this.#options = options;
    this.settings = { ...DEFAULT_NODE_SETTINGS, ...options.settings };
    this.replica = new Replica({
      id: options.id,
      stored: options.stored,
      storage: options.storage,
      runtime: options.runtime,
      settings: options.raftSettings,
      send: options.sendRaft,
      machine: {
        apply: (data, position) => this.#apply(data, position),
        snapshot: () => this.coordinator.snapshot(),
        restore: () => this.coordinator.restore(),
      },
      onChange: () => this.#reconcile(),
      onWarning: (message) => options.log.warn({}, message),
    });
    this.#view = this.#currentView();
  }

  /** The leader's duties, while this node leads and can serve. */
  get leader(): Leader | undefined {
    return this.#leader?.ready ? this.#leader : undefined;
  }

  start(ready: () => void): void {
    this.replica.start(ready);
  }

  tick(): void {
    this.replica.tick();
    this.#leader?.tick();
    const nowMs = this.#options.runtime.monotonicMs();
    for (const relay of this.#relays) relay.tick(nowMs);
  }

  /** Opens a client's session, which reaches the leader wherever that is. */
  readonly openSession: OpenSession = (client) => {
    const { runtime } = this.#options;
    const relay = new Relay({
      client,
      runtime,
      leaderWaitMs: this.settings.leaderWaitMs,
      onClosed: (closed) => this.#relays.delete(closed),
    });
    this.#relays.add(relay);
    runtime.defer(() => relay.showView(this.#view));
    relay.follow(this.#route);
    return relay;
  };

  /** The leader's end of another node's relay. It never forwards again, so there are no loops. */
  readonly acceptForwarded: OpenSession = (client) => {
    if (this.leader) return this.leader.accept(client);
    if (this.#aboutToServe) return this.#earlySessions.hold(client);
    this.#options.runtime.defer(() => client.close());
    return NOWHERE;
  };

  get #aboutToServe(): boolean {
    return this.replica.role === 'leader' && !this.leader;
  }

  #apply(data: Uint8Array, position: LogPosition): void {
    if (this.#leader?.applyOwn(position)) return;
    this.#stopLeading();
    this.coordinator.applyBatch(decodeBatch(data));
  }

  #reconcile(): void {
    if (!this.replica.serving) this.#stopLeading();
    else if (this.#leader) this.#leader.proposals.flushSoon();
    else this.#startLeading();
    if (!this.#aboutToServe) this.#earlySessions.passTo(this.acceptForwarded);

    const view = this.#currentView();
    if (JSON.stringify(view) !== JSON.stringify(this.#view)) {
      this.#view = view;
      for (const relay of this.#relays) relay.showView(view);
    }
    const route = this.#currentRoute();
    if (route?.name !== this.#route?.name) {
      this.#route = route;
      for (const relay of this.#relays) relay.follow(route);
    }
    this.#options.onChange();
  }

  #startLeading(): void {
    const { clusterId, runtime, log } = this.#options;
    this.#leader = new Leader({
      clusterId,
      coordinator: this.coordinator,
      replica: this.replica,
      runtime,
      settings: this.settings,
      log,
      tallies: this.tallies,
      onReady: () => runtime.defer(() => this.#reconcile()),
    });
  }

  #stopLeading(): void {
    const leader = this.#leader;
    this.#leader = undefined;
    leader?.stop();
  }

  #currentRoute(): Route | undefined {
    const { leaderId, term } = this.replica;
    if (leaderId === undefined) return undefined;
    const name = `${term} ${leaderId}`;
    if (leaderId === this.#options.id) return this.leader && { name, open: this.acceptForwarded };
    return { name, open: (client) => this.#options.forwarder.open(leaderId, client) };
  }

  #currentView(): ClusterView {
    const { clusterId, id } = this.#options;
    const nodes = this.replica.members.map((member) => ({
      id: member.id,
      address: member.attributes['address'] ?? '',
    }));
    return { clusterId, nodeId: id, leaderId: this.replica.leaderId ?? '', nodes };
  }
}
