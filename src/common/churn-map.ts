const SETS_PER_RENEWAL = 4096;
/** A larger map seldom rebuilds its storage, and copying it would hold up the event loop. */
const LARGEST_RENEWED = 16_384;

/**
 * A map for entries that come and go all the time.
 *
 * A `Map` that changes this fast keeps rebuilding its storage, and V8 links each discarded copy to
 * the next. Once one copy is in the old generation, the chain drags every later copy there too,
 * with all that they held. Moving to a new `Map` now and then cuts the chain.
 *
 * An iteration that spans a `set` may go on over the entries as they were at that moment.
 */
export class ChurnMap<Key, Value> {
  #map = new Map<Key, Value>();
  #setsLeft = SETS_PER_RENEWAL;

  get size(): number {
    return this.#map.size;
  }

  has(key: Key): boolean {
    return this.#map.has(key);
  }

  get(key: Key): Value | undefined {
    return this.#map.get(key);
  }

  set(key: Key, value: Value): void {
    if (--this.#setsLeft === 0) this.#renew();
    this.#map.set(key, value);
  }

  delete(key: Key): boolean {
    return this.#map.delete(key);
  }

  clear(): void {
    this.#map = new Map();
  }

  keys(): MapIterator<Key> {
    return this.#map.keys();
  }

  values(): MapIterator<Value> {
    return this.#map.values();
  }

  [Symbol.iterator](): MapIterator<[Key, Value]> {
    return this.#map.entries();
  }

  #renew(): void {
    const { size } = this.#map;
    this.#setsLeft = SETS_PER_RENEWAL + 16 * Math.min(size, LARGEST_RENEWED);
    if (size <= LARGEST_RENEWED) this.#map = new Map(this.#map);
  }
}

export type ReadonlyChurnMap<Key, Value> = Omit<ChurnMap<Key, Value>, 'set' | 'delete' | 'clear'>;
