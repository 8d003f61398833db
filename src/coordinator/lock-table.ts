import { assert, required } from '../common/assert.js';
import { ChurnMap } from '../common/churn-map.js';

/** Two keys are the same lock when both their scope and their text are equal. */
export interface LockGroup {
  readonly scope: string;
  readonly keys: readonly string[];
}

interface Scope {
  readonly holders: ChurnMap<string, number>;
  /** How many more times than once a key is held. Few keys are, so it is made when needed. */
  repeats: Map<string, number> | undefined;
}

/**
 * Who holds each global lock. A transaction may take a key many times, and holds it until it has
 * released it as often.
 */
export class LockTable {
  readonly #scopes = new Map<string, Scope>();
  #size = 0;

  /** The number of keys held. */
  get size(): number {
    return this.#size;
  }

  holder(scope: string, key: string): number | undefined {
    return this.#scopes.get(scope)?.holders.get(key);
  }

  /** Takes every key, or none if another transaction holds one. */
  acquire(transactionId: number, locks: readonly LockGroup[]): boolean {
    if (this.#conflicts(transactionId, locks)) return false;
    for (const { scope: name, keys } of locks) {
      if (keys.length === 0) continue;
      const scope = this.#scopes.get(name) ?? this.#openScope(name);
      for (const key of keys) {
        const sizeBefore = scope.holders.size;
        scope.holders.set(key, transactionId);
        if (scope.holders.size > sizeBefore) {
          this.#size++;
        } else {
          scope.repeats ??= new Map();
          scope.repeats.set(key, (scope.repeats.get(key) ?? 0) + 1);
        }
      }
    }
    return true;
  }

  release(transactionId: number, locks: readonly LockGroup[]): void {
    for (const { scope: name, keys } of locks) {
      if (keys.length === 0) continue;
      const { holders, repeats } = required(this.#scopes.get(name), 'the scope of a held lock');
      for (const key of keys) {
        assert(holders.get(key) === transactionId, 'only its holder releases a lock');
        const repeatCount = repeats?.get(key);
        if (repeatCount === undefined) {
          holders.delete(key);
          this.#size--;
        } else if (repeatCount === 1) {
          repeats?.delete(key);
        } else {
          repeats?.set(key, repeatCount - 1);
        }
      }
      if (holders.size === 0) this.#scopes.delete(name);
    }
  }

  *entries(): Generator<{ scope: string; key: string; transactionId: number }> {
    for (const [scope, { holders }] of this.#scopes) {
      for (const [key, transactionId] of holders) yield { scope, key, transactionId };
    }
  }

  #conflicts(transactionId: number, locks: readonly LockGroup[]): boolean {
    for (const { scope, keys } of locks) {
      const holders = this.#scopes.get(scope)?.holders;
      if (!holders) continue;
      for (const key of keys) {
        const holder = holders.get(key);
        if (holder !== undefined && holder !== transactionId) return true;
      }
    }
    return false;
  }

  #openScope(name: string): Scope {
    const scope: Scope = { holders: new ChurnMap(), repeats: undefined };
    this.#scopes.set(name, scope);
    return scope;
  }
}
