import assert from 'node:assert/strict';
import type { ClientBatch, ServerBatch } from '../../src/protocol/wire.js';
import type { NodeId } from '../../src/raft/ports.js';
import type { RaftSettings } from '../../src/raft/settings.js';
import { CoordinatorNode } from '../../src/server/node/coordinator-node.js';
import type { Channel } from '../../src/server/node/ports.js';
import type { NodeSettings } from '../../src/server/node/settings.js';
import { StateChecker } from './state-checker.js';
import { Cluster, type ClusterOptions, type ProgramPorts } from './world/cluster.js';
import type { Packet } from './world/network.js';
import { type End, KEEPALIVE_MS, Session } from './world/session.js';

const CLUSTER_ID = '5151515151515151';
/** After the faults stop, everything must come to rest within this much simulated time. */
const PATIENCE_MS = 60_000;

export interface CoordinatorClusterOptions extends ClusterOptions {
  readonly raftSettings?: Partial<RaftSettings>;
  readonly settings?: Partial<NodeSettings>;
}

/** Production coordinator nodes in the fake world, and the sessions that reach them. */
export class CoordinatorCluster extends Cluster<CoordinatorNode> {
  readonly sessions = new Set<Session>();
  /** Nodes that learned of their removal and were shut down, as the real server does. */
  readonly retired = new Set<NodeId>();
  /** How often each kind of thing happened, to show what a run has exercised. */
  readonly counts = new Map<string, number>();
  /** Sees every Raft message as it is sent. */
  onPacket: ((packet: Packet) => void) | undefined;
  readonly #options: CoordinatorClusterOptions;
  readonly #states = new StateChecker();

  constructor(options: CoordinatorClusterOptions) {
    super(options);
    this.#options = options;
  }

  /** The machines that are not retired, running or not. */
  get activeIds(): NodeId[] {
    return this.ids.filter((id) => !this.retired.has(id));
  }

  get runningIds(): NodeId[] {
    return this.ids.filter((id) => this.machine(id).life);
  }

  node(id: NodeId): CoordinatorNode {
    return this.life(id).program;
  }

  /** The node that leads the highest term, if it serves. */
  leader(): CoordinatorNode | undefined {
    const id = this.leaderId();
    return id !== undefined && this.node(id).leader ? this.node(id) : undefined;
  }

  count(what: string): void {
    this.counts.set(what, (this.counts.get(what) ?? 0) + 1);
  }

  startAll(): void {
    for (const id of this.activeIds) if (!this.machine(id).life) this.start(id);
  }

  override crash(id: NodeId, how: { keepUnsynced?: boolean; noticed?: boolean } = {}): void {
    super.crash(id, how);
    for (const session of this.sessions) {
      if (session.touches(id)) session.break(how.noticed ? 0 : KEEPALIVE_MS);
    }
  }

  /** Opens a session to a node. If that node is down, `client` is closed a moment later. */
  connect(
    caller: End,
    nodeId: NodeId,
    door: 'openSession' | 'acceptForwarded',
    client: Channel<ServerBatch>,
  ): Channel<ClientBatch> {
    const { life } = this.machine(nodeId);
    const session = new Session({
      clock: this.clock,
      network: this.network,
      caller,
      server: { id: nodeId, process: life?.process },
      client,
      accept: (back) => life!.program[door](back),
      onEnded: (ended) => this.sessions.delete(ended),
    });
    this.sessions.add(session);
    if (!life?.ready) session.break(0);
    return session;
  }

  /** Runs until the condition holds, and fails if it does not in good time. */
  await(what: string, condition: () => boolean): void {
    for (let waitedMs = 0; !condition(); waitedMs += 10) {
      if (waitedMs >= PATIENCE_MS) assert.fail(`${what}: not after ${waitedMs} ms\n${this}`);
      this.clock.runFor(10);
    }
  }

  /** Waits until all members have applied the leader's whole log, and checks that they agree. */
  converge(): CoordinatorNode[] {
    const members = (): CoordinatorNode[] =>
      this.leader()?.replica.members.map(({ id }) => {
        assert.ok(!this.retired.has(id), `${id} was told that it was removed, but is a member`);
        return this.node(id);
      }) ?? [];
    this.await('all members have the whole log and are voters', () => {
      const status = this.leader()?.replica.status();
      return (
        status !== undefined &&
        status.members.every(({ id, role }) => role === 'voter' && this.machine(id).life) &&
        members().every(({ replica }) => replica.appliedIndex === status.lastIndex)
      );
    });
    for (const { id } of this.leader()!.replica.members) this.#states.compare(id, this.node(id));
    return members();
  }

  override toString(): string {
    const lines = this.ids.map((id) => {
      const node = this.machine(id).life?.program;
      if (!node) return `${id} is ${this.retired.has(id) ? 'retired' : 'down'}`;
      const { members, ...status } = node.replica.status();
      const roster = members.map((member) => `${member.id}:${member.role}`).join();
      const open = [...node.coordinator.transactions.keys()].join();
      return `${id} ${JSON.stringify(status)} members ${roster} transactions ${open}`;
    });
    return lines.join('\n');
  }

  protected createProgram({ id, stored, storage, runtime, send }: ProgramPorts): CoordinatorNode {
    const log = (_fields: object, message: string): void => this.trace?.(`${id} logs: ${message}`);
    const node: CoordinatorNode = new CoordinatorNode({
      id,
      clusterId: CLUSTER_ID,
      stored,
      storage,
      runtime,
      sendRaft: send,
      forwarder: {
        open: (leaderId, client) => {
          this.count('forwarded session');
          return this.connect({ id, process: runtime }, leaderId, 'acceptForwarded', client);
        },
      },
      log: { info: log, warn: log },
      onChange: () => {
        const { role, term, leaderId, removed } = node.replica;
        this.trace?.(`${id} is ${role} in term ${term}, led by ${leaderId}`);
        if (removed) runtime.defer(() => this.#retire(id));
      },
      raftSettings: this.#options.raftSettings,
      settings: this.#options.settings,
    });
    return node;
  }

  protected override inspect(id: NodeId, node: CoordinatorNode): void {
    super.inspect(id, node);
    this.#states.observe(id, node);
  }

  protected override onSend(packet: Packet): void {
    super.onSend(packet);
    const { message } = packet;
    if (message.kind === 'snapshot-chunk') {
      this.count(message.position === 0 ? 'first snapshot chunk' : 'later snapshot chunk');
    }
    this.onPacket?.(packet);
  }

  #retire(id: NodeId): void {
    this.count('node retired');
    this.retired.add(id);
    this.crash(id, { noticed: true });
  }
}
