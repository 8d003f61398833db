import assert from 'node:assert/strict';
import type { RaftMessage } from '../../../src/raft/messages.js';
import type { Member, NodeId, RaftStorage, StoredState } from '../../../src/raft/ports.js';
import type { Replica } from '../../../src/raft/replica.js';
import { Clock } from './clock.js';
import { Disk } from './disk.js';
import { Network, type Packet } from './network.js';
import { Process, type Skew } from './process.js';
import { RaftChecker } from './raft-checker.js';
import { Random } from './random.js';

/** What runs on a machine: a bare replica, or a whole coordinator node. */
export interface Program {
  readonly replica: Replica;
  start(ready: () => void): void;
  tick(): void;
}

export interface ProgramPorts {
  readonly id: NodeId;
  readonly stored: StoredState;
  readonly storage: RaftStorage;
  readonly runtime: Process;
  readonly send: (to: NodeId, message: RaftMessage) => void;
}

export interface Life<P> {
  readonly process: Process;
  readonly program: P;
  ready: boolean;
}

export interface Machine<P> {
  readonly id: NodeId;
  readonly disk: Disk;
  readonly skew: Skew;
  /** Undefined while the machine is down. */
  life: Life<P> | undefined;
}

export interface ClusterOptions {
  readonly seed: number;
  readonly founders: readonly NodeId[];
  readonly tickMs: number;
  readonly trace?: ((line: string) => void) | undefined;
}

export function attributesOf(id: NodeId): Member['attributes'] {
  return { address: `${id}:8191` };
}

/** Machines on a fake clock, network and disks, with Raft's safety checked after every event. */
export abstract class Cluster<P extends Program> {
  readonly clock = new Clock();
  readonly checker = new RaftChecker();
  readonly random: Random;
  readonly network: Network;
  readonly machines = new Map<NodeId, Machine<P>>();
  /** Undefined unless the run is traced, so that `trace?.(...)` builds no text. */
  readonly trace: ((line: string) => void) | undefined;
  readonly #tickMs: number;

  constructor({ seed, founders, tickMs, trace }: ClusterOptions) {
    this.random = new Random(seed);
    this.network = new Network(this.clock, this.random, (packet) => this.#deliver(packet));
    this.trace = trace && ((line) => trace(`${String(this.clock.nowMs).padStart(6)} ${line}`));
    this.#tickMs = tickMs;
    const members = founders.map((id): Member => ({
      id,
      role: 'voter',
      attributes: attributesOf(id),
    }));
    for (const id of founders) this.addMachine(id).disk.found(members);
  }

  protected abstract createProgram(ports: ProgramPorts): P;

  /** Runs after every event on a node. */
  protected inspect(id: NodeId, program: P): void {
    this.checker.observe(id, program.replica);
  }

  protected onSend({ to, message }: Packet): void {
    this.checker.onSend(to, message);
  }

  get ids(): NodeId[] {
    return [...this.machines.keys()];
  }

  /** A machine with an empty disk, not yet started. */
  addMachine(id: NodeId): Machine<P> {
    const machine = { id, disk: new Disk(), skew: { rate: 1, wallOffsetMs: 0 }, life: undefined };
    this.machines.set(id, machine);
    this.checker.watch(id, machine.disk);
    return machine;
  }

  machine(id: NodeId): Machine<P> {
    return this.machines.get(id) ?? assert.fail(`there is no machine ${id}`);
  }

  life(id: NodeId): Life<P> {
    return this.machine(id).life ?? assert.fail(`${id} is down`);
  }

  replica(id: NodeId): Replica {
    return this.life(id).program.replica;
  }

  /** The running node that leads the highest term. */
  leaderId(): NodeId | undefined {
    let leader: { id: NodeId; term: number } | undefined;
    for (const { id, life } of this.machines.values()) {
      const replica = life?.program.replica;
      if (replica?.role === 'leader' && replica.term > (leader?.term ?? 0)) {
        leader = { id, term: replica.term };
      }
    }
    return leader?.id;
  }

  others(...ids: NodeId[]): NodeId[] {
    return this.ids.filter((id) => !ids.includes(id));
  }

  isolate(...ids: NodeId[]): void {
    this.network.cut(ids, this.others(...ids));
  }

  start(id: NodeId): void {
    const machine = this.machine(id);
    assert.equal(machine.life, undefined, `${id} is already running`);
    this.trace?.(`${id} starts`);
    const process: Process = new Process(this.clock, this.random, machine.skew, () =>
      this.inspect(id, program),
    );
    const program = this.createProgram({
      id,
      stored: machine.disk.read(),
      storage: machine.disk.open(process),
      runtime: process,
      send: (to, message) => {
        this.onSend({ to, message });
        this.network.send({ to, message });
      },
    });
    const life: Life<P> = { process, program, ready: false };
    machine.life = life;
    program.start(() => (life.ready = true));
    process.every(this.#tickMs, () => program.tick());
  }

  /** With `noticed` the peers see their connections break, as after kill -9 but not a power cut. */
  crash(id: NodeId, { keepUnsynced = false, noticed = false } = {}): void {
    this.trace?.(`${id} crashes`);
    const machine = this.machine(id);
    this.life(id).process.kill();
    machine.life = undefined;
    machine.disk.crash({ keepUnsynced });
    if (noticed) for (const peerId of this.others(id)) this.breakConnection(id, peerId);
  }

  /** Tells `to` that its connection from `from` broke. */
  breakConnection(from: NodeId, to: NodeId): void {
    const { life } = this.machine(to);
    life?.process.after(this.network.weather.delayMs(), () => life.program.replica.peerLost(from));
  }

  #deliver({ to, message }: Packet): void {
    const life = this.machines.get(to)?.life;
    life?.process.run(() => {
      this.trace?.(`${to} <- ${JSON.stringify(message, brief)}`);
      life.program.replica.receive(message);
    });
  }
}

function brief(key: string, value: unknown): unknown {
  return key === 'data' || key === 'attributes' ? undefined : value;
}
