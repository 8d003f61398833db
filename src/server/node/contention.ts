import { getOrAdd } from '../../common/get-or-add.js';

const KEYS_PER_PERIOD = 500;
const PERIOD_MS = 60_000;

interface ContendedKey {
  readonly scope: string;
  readonly key: string;
  /** How many requests found the key in their way, at least. */
  readonly collisions: number;
}

/** Counts by scope, and then by key. */
type Counts = Map<string, Map<string, number>>;

const noKeys = (): Map<string, number> => new Map();

/**
 * The keys that were most often in a request's way, in this minute and the one before. It is Misra
 * and Gries's summary: memory is bounded, and a count is short by at most 1/500 of all collisions.
 */
export class Contention {
  #current: Counts = new Map();
  #previous: Counts = new Map();
  #keyCount = 0;
  #periodEndsMs = 0;

  note(scope: string, key: string): void {
    const count = this.#current.get(scope)?.get(key) ?? 0;
    if (count === 0 && this.#keyCount === KEYS_PER_PERIOD) return this.#decrementAll();
    if (count === 0) this.#keyCount++;
    getOrAdd(this.#current, scope, noKeys).set(key, count + 1);
  }

  tick(nowMs: number): void {
    if (nowMs < this.#periodEndsMs) return;
    // A node that has not led for a while has nothing recent.
    if (nowMs >= this.#periodEndsMs + PERIOD_MS) this.#current.clear();
    this.#previous = this.#current;
    this.#current = new Map();
    this.#keyCount = 0;
    this.#periodEndsMs = nowMs + PERIOD_MS;
  }

  top(limit: number): ContendedKey[] {
    const sums: Counts = new Map();
    for (const [scope, keys] of [...this.#previous, ...this.#current]) {
      const sum = getOrAdd(sums, scope, noKeys);
      for (const [key, count] of keys) sum.set(key, (sum.get(key) ?? 0) + count);
    }
    return [...sums]
      .flatMap(([scope, keys]) =>
        [...keys].map(([key, collisions]) => ({ scope, key, collisions })),
      )
      .sort((a, b) => b.collisions - a.collisions)
      .slice(0, limit);
  }

  /** Each decrement undoes an earlier increment, so on average a collision costs constant time. */
  #decrementAll(): void {
    for (const [scope, keys] of this.#current) {
      for (const [key, count] of keys) {
        if (count > 1) keys.set(key, count - 1);
        else if (keys.delete(key)) this.#keyCount--;
      }
      if (keys.size === 0) this.#current.delete(scope);
    }
  }
}
