import type { NodeRuntime } from '../../../src/server/node/ports.js';
import type { Clock } from './clock.js';
import type { Random } from './random.js';

const EPOCH_MS = Date.UTC(2030, 0, 1);

/** How a machine's clocks differ from true time. */
export interface Skew {
  /** The speed of the monotonic clock, where 1 is exact. */
  rate: number;
  wallOffsetMs: number;
}

/** One life of a node. Its work waits while it is paused, and vanishes when it is killed. */
export class Process implements NodeRuntime {
  readonly #clock: Clock;
  readonly #random: Random;
  readonly #skew: Skew;
  readonly #afterWork: () => void;
  #alive = true;
  #backlog: (() => void)[] | undefined;

  constructor(clock: Clock, random: Random, skew: Skew, afterWork: () => void) {
    this.#clock = clock;
    this.#random = random;
    this.#skew = skew;
    this.#afterWork = afterWork;
  }

  get alive(): boolean {
    return this.#alive;
  }

  get paused(): boolean {
    return this.#backlog !== undefined;
  }

  monotonicMs(): number {
    return this.#clock.nowMs * this.#skew.rate;
  }

  wallClockMs(): number {
    return EPOCH_MS + this.#clock.nowMs + this.#skew.wallOffsetMs;
  }

  random(): number {
    return this.#random.fraction();
  }

  defer(work: () => void): void {
    this.after(0, work);
  }

  after(delayMs: number, work: () => void): void {
    this.#clock.after(delayMs, () => this.run(work));
  }

  every(intervalMs: number, work: () => void): void {
    const repeat = (): void => {
      this.after(intervalMs, repeat);
      work();
    };
    this.after(this.#random.between(1, intervalMs), repeat);
  }

  run(work: () => void): void {
    if (!this.#alive) return;
    if (this.#backlog) {
      this.#backlog.push(work);
      return;
    }
    work();
    this.#afterWork();
  }

  pause(): void {
    this.#backlog ??= [];
  }

  resume(): void {
    const backlog = this.#backlog ?? [];
    this.#backlog = undefined;
    for (const work of backlog) this.run(work);
  }

  kill(): void {
    this.#alive = false;
  }
}
