import type { RaftMessage } from '../../../src/raft/messages.js';
import type { NodeId } from '../../../src/raft/ports.js';
import type { Clock } from './clock.js';
import type { Random } from './random.js';

export interface Packet {
  readonly to: NodeId;
  readonly message: RaftMessage;
}

export interface Weather {
  readonly loss: number;
  readonly duplication: number;
  /** The odds that a snapshot chunk arrives with a flipped bit. */
  readonly corruption: number;
  /** Each copy of a message draws its own delay, which is what reorders them. */
  readonly delayMs: () => number;
}

export const CALM: Weather = { loss: 0, duplication: 0, corruption: 0, delayMs: () => 1 };

/** Packets that a script has taken out of the network, to deliver late or never. */
export interface Trap {
  readonly packets: Packet[];
  /** Stops trapping. What was trapped stays undelivered. */
  lift(): void;
  /** Stops trapping, and delivers what was trapped. */
  release(): void;
}

/** A copy of a snapshot chunk with one bit flipped. Other messages pass unchanged. */
export function corrupt(message: RaftMessage): RaftMessage {
  if (message.kind !== 'snapshot-chunk') return message;
  const data = Uint8Array.from(message.data);
  data[data.length >> 1]! ^= 1;
  return { ...message, data };
}

/** Carries Raft messages, and knows which one-way links are cut. */
export class Network {
  weather = CALM;
  readonly #clock: Clock;
  readonly #random: Random;
  readonly #deliver: (packet: Packet) => void;
  readonly #cuts = new Map<NodeId, Set<NodeId>>();
  readonly #traps = new Map<Trap, (packet: Packet) => boolean>();

  constructor(clock: Clock, random: Random, deliver: (packet: Packet) => void) {
    this.#clock = clock;
    this.#random = random;
    this.#deliver = deliver;
  }

  isCut(from: NodeId, to: NodeId): boolean {
    return this.#cuts.get(from)?.has(to) ?? false;
  }

  cutOneWay(senders: readonly NodeId[], receivers: readonly NodeId[]): void {
    for (const from of senders) {
      this.#cuts.set(from, new Set([...(this.#cuts.get(from) ?? []), ...receivers]));
    }
  }

  cut(side: readonly NodeId[], otherSide: readonly NodeId[]): void {
    this.cutOneWay(side, otherSide);
    this.cutOneWay(otherSide, side);
  }

  heal(): void {
    this.#cuts.clear();
  }

  trap(matches: (packet: Packet) => boolean): Trap {
    const trap: Trap = {
      packets: [],
      lift: () => void this.#traps.delete(trap),
      release: () => {
        trap.lift();
        for (const packet of trap.packets) this.inject(packet);
      },
    };
    this.#traps.set(trap, matches);
    return trap;
  }

  /** Delivers a packet past all cuts and traps. */
  inject(packet: Packet): void {
    this.#clock.after(0, () => this.#deliver(packet));
  }

  send(packet: Packet): void {
    const { loss, duplication, corruption, delayMs } = this.weather;
    const { to, message } = packet;
    if (this.isCut(message.from, to)) return;
    for (const [trap, matches] of this.#traps) {
      if (matches(packet)) return void trap.packets.push(packet);
    }
    if (this.#random.chance(loss)) return;
    const sent = this.#random.chance(corruption) ? { to, message: corrupt(message) } : packet;
    do {
      this.#clock.after(delayMs(), () => this.#deliver(sent));
    } while (this.#random.chance(duplication));
  }
}
