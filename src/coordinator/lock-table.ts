import { assert, required } from '../common/assert.js';
import { HashIndex, hashText } from './hash-index.js';

/** Two keys are the same lock when both their scope and their text are equal. */
export interface LockGroup {
  readonly scope: string;
  readonly keys: readonly string[];
}

interface Scope {
  readonly name: string;
  readonly seed: number;
  keyCount: number;
}

// Keys come from users' data, so nobody may know which of them collide. The seed decides only where
// the index keeps a key, never an answer or the order of `entries`.
// eslint-disable-next-line no-restricted-properties
const SECRET_SEED = (Math.random() * 2 ** 32) | 0;

const NONE = -1;

/**
 * Who holds each global lock. A transaction may take a key many times, and holds it until it has
 * released it as often.
 *
 * A held key is an entry: a position in three arrays, which costs the collector no object. The
 * entry that was freed last is used first, so passing keys stay in the CPU's cache.
 */
export class LockTable {
  readonly #index = new HashIndex();
  readonly #scopesByName = new Map<string, Scope>();
  readonly #keys: string[] = [];
  /** Undefined for a free entry. */
  readonly #scopes: (Scope | undefined)[] = [];
  /** For a free entry, the next free one. */
  readonly #holders: number[] = [];
  /** How many more times than once an entry's key is held. Few are. */
  readonly #repeats = new Map<number, number>();
  #firstFree = NONE;

  /** The number of keys held. */
  get size(): number {
    return this.#index.size;
  }

  holder(scopeName: string, key: string): number | undefined {
    const scope = this.#scopesByName.get(scopeName);
    if (!scope) return undefined;
    const entry = this.#index.entryAt(this.#slotOf(scope, key, hashText(key, scope.seed)));
    return entry === NONE ? undefined : this.#holders[entry];
  }

  /** Takes every key, or none if another transaction holds one. */
  acquire(transactionId: number, locks: readonly LockGroup[]): boolean {
    // Conflicts are rare here, since the leader keeps them out of the log. So rather than search
    // for every key twice, this gives back what it has taken when it meets one.
    let taken = 0;
    for (const { scope: name, keys } of locks) {
      if (keys.length === 0) continue;
      const scope = this.#scopesByName.get(name) ?? this.#openScope(name);
      for (const key of keys) {
        if (!this.#take(transactionId, scope, key)) {
          this.#releaseFirst(taken, transactionId, locks);
          return false;
        }
        taken++;
      }
    }
    return true;
  }

  release(transactionId: number, locks: readonly LockGroup[]): void {
    this.#releaseFirst(Infinity, transactionId, locks);
  }

  /** A key that is held from the first step to the last is given once, whatever else changes. */
  *entries(): Generator<{ scope: string; key: string; transactionId: number }> {
    for (const [entry, scope] of this.#scopes.entries()) {
      if (!scope) continue;
      const key = required(this.#keys[entry], "a lock's key");
      yield { scope: scope.name, key, transactionId: required(this.#holders[entry], 'a holder') };
    }
  }

  /** The slot of the key, or the free one where it would go. */
  #slotOf(scope: Scope, key: string, hash: number): number {
    const index = this.#index;
    for (let slot = index.first(hash); ; slot = index.next(hash, slot)) {
      const entry = index.entryAt(slot);
      if (entry === NONE || (this.#scopes[entry] === scope && this.#keys[entry] === key))
        return slot;
    }
  }

  #take(transactionId: number, scope: Scope, key: string): boolean {
    const hash = hashText(key, scope.seed);
    const slot = this.#slotOf(scope, key, hash);
    let entry = this.#index.entryAt(slot);
    if (entry !== NONE) {
      if (this.#holders[entry] !== transactionId) return false;
      this.#repeats.set(entry, (this.#repeats.get(entry) ?? 0) + 1);
      return true;
    }
    entry = this.#firstFree;
    if (entry === NONE) entry = this.#keys.length;
    else this.#firstFree = this.#holders[entry] ?? NONE;
    this.#keys[entry] = key;
    this.#scopes[entry] = scope;
    this.#holders[entry] = transactionId;
    this.#index.fill(slot, hash, entry);
    scope.keyCount++;
    return true;
  }

  #releaseFirst(count: number, transactionId: number, locks: readonly LockGroup[]): void {
    let released = 0;
    for (const { scope: name, keys } of locks) {
      if (released === count) return;
      if (keys.length === 0) continue;
      const scope = required(this.#scopesByName.get(name), 'the scope of a held lock');
      for (const key of keys) {
        this.#give(transactionId, scope, key);
        if (++released === count) break;
      }
      if (scope.keyCount === 0) this.#scopesByName.delete(name);
    }
  }

  #give(transactionId: number, scope: Scope, key: string): void {
    const slot = this.#slotOf(scope, key, hashText(key, scope.seed));
    const entry = this.#index.entryAt(slot);
    assert(
      entry !== NONE && this.#holders[entry] === transactionId,
      'only its holder releases a lock',
    );
    const repeats = this.#repeats.size === 0 ? undefined : this.#repeats.get(entry);
    if (repeats === undefined) {
      this.#index.clear(slot);
      this.#keys[entry] = '';
      this.#scopes[entry] = undefined;
      this.#holders[entry] = this.#firstFree;
      this.#firstFree = entry;
      scope.keyCount--;
    } else if (repeats === 1) {
      this.#repeats.delete(entry);
    } else {
      this.#repeats.set(entry, repeats - 1);
    }
  }

  #openScope(name: string): Scope {
    const scope: Scope = { name, seed: hashText(name, SECRET_SEED), keyCount: 0 };
    this.#scopesByName.set(name, scope);
    return scope;
  }
}
