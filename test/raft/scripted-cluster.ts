import assert from 'node:assert/strict';
import type { RaftMessage } from '../../src/raft/messages.js';
import type { Entry, NodeId, StateMachine } from '../../src/raft/ports.js';
import { Replica } from '../../src/raft/replica.js';
import type { ChangeResult, TransferResult } from '../../src/raft/results.js';
import type { RaftSettings } from '../../src/raft/settings.js';
import { Cluster, type ProgramPorts, attributesOf } from '../simulator/world/cluster.js';
import type { Disk } from '../simulator/world/disk.js';
import type { Packet, Trap } from '../simulator/world/network.js';

const VALUES_PER_CHUNK = 2;
const PATIENCE_MS = 20_000;

/** Settings under which every few entries are compacted away. */
export const EAGER_SNAPSHOTS = { snapshotAfterBytes: 1000, logTailBytes: 1 };

/** A node whose state is the list of the values committed so far. */
class ListNode implements StateMachine {
  readonly replica: Replica;
  readonly warnings: string[] = [];
  /** What the host was told, in order: changes as `serving` or `not serving`, and applied values. */
  readonly history: string[] = [];
  values: string[] = [];
  /** Called on every `onChange`. */
  onChange = (): void => {};

  constructor(ports: ProgramPorts, settings: Partial<RaftSettings>) {
    this.replica = new Replica({
      ...ports,
      machine: this,
      settings,
      onChange: () => {
        this.history.push(this.replica.serving ? 'serving' : 'not serving');
        this.onChange();
      },
      onWarning: (message) => this.warnings.push(message),
    });
  }

  start(ready: () => void): void {
    this.replica.start(ready);
  }

  tick(): void {
    this.replica.tick();
  }

  apply(data: Uint8Array): void {
    const value = Buffer.from(data).toString();
    this.values.push(value);
    this.history.push(value);
  }

  snapshot(): Iterator<Uint8Array, void> {
    const chunks = [];
    for (let first = 0; first < this.values.length; first += VALUES_PER_CHUNK) {
      chunks.push(Buffer.from(JSON.stringify(this.values.slice(first, first + VALUES_PER_CHUNK))));
    }
    return chunks.values();
  }

  restore(): ReturnType<StateMachine['restore']> {
    const values: string[] = [];
    return {
      add: (chunk) => void values.push(...JSON.parse(Buffer.from(chunk).toString())),
      finish: () => void (this.values = values),
    };
  }
}

/** The result of a call that answers through a callback: undefined until it has. */
export interface Pending<Result> {
  result: Result | undefined;
}

export interface Script {
  /** One letter for each founding member. */
  readonly nodes?: string;
  readonly seed?: number;
  readonly settings?: Partial<RaftSettings>;
  /** For some of the nodes, the terms of the entries that their disks start with. */
  readonly logs?: Record<NodeId, number[]>;
}

/** Matches packets by kind, sender and receiver. What is left out matches anything. */
export interface Pattern {
  readonly kind?: RaftMessage['kind'];
  readonly from?: NodeId;
  readonly to?: NodeId;
}

function matches({ to, message }: Packet, pattern: Pattern): boolean {
  return (
    message.kind === (pattern.kind ?? message.kind) &&
    message.from === (pattern.from ?? message.from) &&
    to === (pattern.to ?? to)
  );
}

export function numbered(prefix: string, count: number): string[] {
  return Array.from({ length: count }, (_, position) => `${prefix}${position + 1}`);
}

/** Bare replicas in the simulator's world, with the verbs that a scenario is told in. */
export class ScriptedCluster extends Cluster<ListNode> {
  readonly #settings: Partial<RaftSettings>;
  #sent: Packet[] = [];

  constructor({ nodes = 'abc', seed = 1, settings = {}, logs = {} }: Script = {}) {
    super({ seed, founders: [...nodes], tickMs: 10 });
    this.#settings = settings;
    const term = Math.max(1, ...Object.values(logs).flat());
    for (const id of this.ids) {
      const disk = this.disk(id);
      disk.hardState = { ...disk.hardState, term };
      disk.entries = (logs[id] ?? []).map((term, position): Entry => {
        const index = position + 2;
        return { kind: 'command', index, term, data: Buffer.from(`${index}@${term}`) };
      });
      this.start(id);
    }
  }

  protected createProgram(ports: ProgramPorts): ListNode {
    return new ListNode(ports, this.#settings);
  }

  protected override onSend(packet: Packet): void {
    super.onSend(packet);
    this.#sent.push(packet);
  }

  node(id: NodeId): ListNode {
    return this.life(id).program;
  }

  disk(id: NodeId): Disk {
    return this.machine(id).disk;
  }

  values(id: NodeId): string[] {
    return this.node(id).values;
  }

  /** The members as `id` knows them, such as `a b c (d)`, with learners in brackets. */
  roster(id: NodeId): string {
    const { members } = this.replica(id);
    return members.map(({ id, role }) => (role === 'voter' ? id : `(${id})`)).join(' ');
  }

  /** The matching messages sent since `forgetSent`, whether or not they arrived. */
  sent<Kind extends RaftMessage['kind']>(
    pattern: Pattern & { kind?: Kind },
  ): Extract<RaftMessage, { kind: Kind }>[] {
    const packets = this.#sent.filter((packet) => matches(packet, pattern));
    return packets.map((packet) => packet.message as Extract<RaftMessage, { kind: Kind }>);
  }

  forgetSent(): void {
    this.#sent = [];
  }

  trap(...patterns: Pattern[]): Trap {
    return this.network.trap((packet) => patterns.some((pattern) => matches(packet, pattern)));
  }

  /** Hands a message to a node, and lets it react without letting time pass. */
  deliver(to: NodeId, message: RaftMessage): void {
    this.network.inject({ to, message });
    this.run(0);
  }

  run(durationMs: number): void {
    this.clock.runFor(durationMs);
  }

  /** Runs until the condition holds, and returns how long that took. */
  until(condition: () => boolean): number {
    const startMs = this.clock.nowMs;
    assert.ok(this.clock.runUntil(condition, PATIENCE_MS), `never happened: ${String(condition)}`);
    return this.clock.nowMs - startMs;
  }

  resultOf<Result>(pending: Pending<Result>): Result {
    this.until(() => pending.result !== undefined);
    return pending.result!;
  }

  restart(id: NodeId): void {
    if (this.machine(id).life) this.crash(id);
    this.start(id);
    this.until(() => this.life(id).ready);
  }

  /** Lets only `id` campaign, and stops at the instant it wins. */
  winElection(id: NodeId): void {
    const rivals = this.network.trap(
      ({ message }) => message.kind === 'pre-vote' && message.from !== id,
    );
    this.until(() => this.replica(id).role === 'leader');
    rivals.lift();
  }

  /** Makes `id` the leader, and gives its followers time to hear what is committed. */
  elect(id: NodeId): this {
    this.winElection(id);
    this.until(() => this.replica(id).serving);
    this.run(200);
    return this;
  }

  /** Waits until one of the nodes serves, and returns it. */
  awaitLeader(among: readonly NodeId[] = this.ids): NodeId {
    const serves = (id: NodeId): boolean => this.machine(id).life?.program.replica.serving ?? false;
    this.until(() => among.some(serves));
    return among.find(serves)!;
  }

  propose(id: NodeId, ...values: string[]): void {
    for (const value of values) this.replica(id).propose(Buffer.from(value));
  }

  /** Proposes the values one after the other, and waits until the leader has applied each. */
  commit(id: NodeId, ...values: string[]): void {
    for (const value of values) {
      this.propose(id, value);
      this.until(() => this.values(id).at(-1) === value);
    }
  }

  /** Waits until all of the nodes hold the same values as their leader, and returns those. */
  converge(ids: readonly NodeId[] = this.ids): string[] {
    const level = (leaderId: NodeId | undefined): boolean =>
      leaderId !== undefined &&
      ids.every(
        (id) =>
          this.replica(id).leaderId === leaderId &&
          this.replica(id).appliedIndex === this.replica(leaderId).status().lastIndex,
      );
    this.until(() => level(this.leaderId()));
    for (const id of ids) assert.deepEqual(this.values(id), this.values(ids[0]!));
    return this.values(ids[0]!);
  }

  /** A linearizable read: the values at the moment it is confirmed. */
  read(id: NodeId): Pending<string[] | 'refused'> {
    return this.#call((done) =>
      this.replica(id).read((confirmed) => done(confirmed ? [...this.values(id)] : 'refused')),
    );
  }

  /** Starts a node with an empty disk, and asks the leader to add it. */
  add(leaderId: NodeId, id: NodeId): Pending<ChangeResult> {
    if (!this.machines.has(id)) this.start(this.addMachine(id).id);
    const member = { id, attributes: attributesOf(id) };
    return this.#call((done) => this.replica(leaderId).addMember(member, done));
  }

  remove(leaderId: NodeId, id: NodeId): Pending<ChangeResult> {
    return this.#call((done) => this.replica(leaderId).removeMember(id, done));
  }

  update(leaderId: NodeId, id: NodeId, address: string): Pending<ChangeResult> {
    return this.#call((done) => this.replica(leaderId).updateMember(id, { address }, done));
  }

  transfer(leaderId: NodeId, targetId?: NodeId): Pending<TransferResult> {
    return this.#call((done) => this.replica(leaderId).transferLeadership(targetId, done));
  }

  snapshot(id: NodeId): Pending<true> {
    return this.#call((done) => this.replica(id).snapshotNow(() => done(true)));
  }

  #call<Result>(call: (done: (result: Result) => void) => void): Pending<Result> {
    const pending: Pending<Result> = { result: undefined };
    call((result) => {
      assert.equal(pending.result, undefined, 'a callback ran twice');
      pending.result = result;
    });
    assert.equal(pending.result, undefined, 'a callback ran inside its call');
    return pending;
  }
}

/** A cluster in which `a` leads. */
export function ledByA(script: Script = {}): ScriptedCluster {
  return new ScriptedCluster(script).elect('a');
}
