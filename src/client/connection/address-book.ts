import type { ClusterView } from '../../protocol/wire.js';
import { backOffMs, type Clock } from './clock.js';
import type { Refusal } from './dial.js';

interface Failure {
  readonly count: number;
  readonly atMs: number;
  readonly jitter: number;
  readonly reason: string;
  readonly refusal: Refusal | undefined;
}

/** Where the cluster may be reached, and how the last try of each address went. */
export class AddressBook {
  readonly #given: readonly string[];
  readonly #discover: boolean;
  readonly #clock: Clock;
  readonly #failures = new Map<string, Failure>();
  #addresses: readonly string[];
  #leader: string | undefined;

  constructor(given: readonly string[], discover: boolean, clock: Clock) {
    this.#addresses = this.#given = [...new Set(given)];
    this.#discover = discover;
    this.#clock = clock;
  }

  /** The leader's advertised address, if it is one that may be used. */
  get leader(): string | undefined {
    return this.#leader;
  }

  isGiven(address: string): boolean {
    return this.#given.includes(address);
  }

  /** The given addresses always stay: they may be a load balancer, or the only ones that work. */
  learn({ nodes, leaderId }: ClusterView): void {
    if (this.#discover && nodes.length > 0) {
      const advertised = nodes.map((node) => node.address).filter((address) => address !== '');
      this.#addresses = [...new Set([...this.#given, ...advertised])];
      for (const address of this.#failures.keys()) {
        if (!this.#addresses.includes(address)) this.#failures.delete(address);
      }
    }
    const advertised = nodes.find((node) => node.id === leaderId)?.address;
    const leader = this.#addresses.find((address) => address === advertised);
    // A node that has just been elected is up, however it fared before.
    if (leader !== undefined && leader !== this.#leader) this.#failures.delete(leader);
    this.#leader = leader;
  }

  succeeded(address: string): void {
    this.#failures.delete(address);
  }

  failed(address: string, reason: string, refusal?: Refusal): void {
    if (!this.#addresses.includes(address)) return;
    const count = (this.#failures.get(address)?.count ?? 0) + 1;
    const atMs = this.#clock.nowMs;
    this.#failures.set(address, { count, reason, refusal, atMs, jitter: Math.random() });
  }

  /** The addresses that have served their pause, with the one that failed longest ago first. */
  due(maxPauseMs: number): string[] {
    const failedAtMs = (address: string): number => this.#failures.get(address)?.atMs ?? -1;
    return this.#addresses
      .filter((address) => this.isDue(address, maxPauseMs))
      .sort((a, b) => failedAtMs(a) - failedAtMs(b));
  }

  isDue(address: string, maxPauseMs: number): boolean {
    const failure = this.#failures.get(address);
    if (!failure) return true;
    return this.#clock.nowMs - failure.atMs >= backOffMs(failure.count, maxPauseMs, failure.jitter);
  }

  /** A node's refusal since that time. With `'all'`, only once no address is left to try. */
  refusalSince(sinceMs: number, tried: 'all' | 'some'): Refusal | undefined {
    const recent = [...this.#failures.values()].filter(({ atMs }) => atMs >= sinceMs);
    if (tried === 'all' && recent.length < this.#addresses.length) return undefined;
    return recent.find(({ refusal }) => refusal)?.refusal;
  }

  describeFailures(): string {
    return this.#addresses
      .map((address) => `${address}: ${this.#failures.get(address)?.reason ?? 'no answer'}`)
      .map((failure) => failure.replace(/\.$/, ''))
      .join('; ');
  }
}
