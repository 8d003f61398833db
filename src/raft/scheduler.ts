import type { Runtime } from './ports.js';

/** A replica's time, and the way back into it for work that finishes later. */
export class Scheduler {
  readonly #runtime: Runtime;
  readonly #maxStepMs: number;
  readonly #settle: () => void;
  #lastReadingMs: number;
  #nowMs = 0;

  /** `settle` runs after each piece of work, and acts on whatever that work changed. */
  constructor(runtime: Runtime, maxStepMs: number, settle: () => void) {
    this.#runtime = runtime;
    this.#maxStepMs = maxStepMs;
    this.#settle = settle;
    this.#lastReadingMs = runtime.monotonicMs();
  }

  /** The time for which this node has been able to listen. */
  get nowMs(): number {
    return this.#nowMs;
  }

  /**
   * A long gap between ticks means that this process stalled, with its peers' messages waiting
   * unread. Counting all of it would blame them for the silence, and start a needless election.
   */
  tick(): void {
    const readingMs = this.#runtime.monotonicMs();
    this.#nowMs += Math.min(readingMs - this.#lastReadingMs, this.#maxStepMs);
    this.#lastReadingMs = readingMs;
  }

  randomBetween(low: number, high: number): number {
    return low + this.#runtime.random() * (high - low);
  }

  /** Wraps a callback that is handed to the storage. */
  resume<Arguments extends unknown[]>(
    work: (...values: Arguments) => void,
  ): (...values: Arguments) => void {
    return (...values) => {
      work(...values);
      this.#settle();
    };
  }

  defer(work: () => void): void {
    this.#runtime.defer(this.resume(work));
  }

  /** Returns a function that defers `work`. Calls made before it runs share that one run. */
  batched(work: () => void): () => void {
    let scheduled = false;
    return () => {
      if (scheduled) return;
      scheduled = true;
      this.defer(() => {
        scheduled = false;
        work();
      });
    };
  }
}
