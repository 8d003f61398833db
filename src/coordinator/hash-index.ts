const MIN_SLOTS = 1024;

/**
 * Finds entries, which are small whole numbers, by their 32-bit hashes. It probes linearly through
 * one typed array, so a search costs one cache miss however many entries there are. Removal leaves
 * no tombstone, and resizing reads only this array.
 *
 * A Map does neither: under churn it rebuilds itself again and again, visiting every key, which at
 * a million keys stops every node at the same log entry for a tenth of a second.
 */
export class HashIndex {
  /** Pairs of a hash and its entry plus one. At most half are in use. */
  #cells = new Int32Array(2 * MIN_SLOTS);
  #mask = MIN_SLOTS - 1;
  #size = 0;

  get size(): number {
    return this.#size;
  }

  /** The first slot with this hash, or else the free one where it would go. */
  first(hash: number): number {
    return this.#probe(hash, hash & this.#mask);
  }

  /** The same, after a slot whose entry was another with this hash. */
  next(hash: number, slot: number): number {
    return this.#probe(hash, (slot + 1) & this.#mask);
  }

  /** -1 if the slot is free. */
  entryAt(slot: number): number {
    return (this.#cells[2 * slot + 1] ?? 0) - 1;
  }

  /** Fills the free slot that a search has just ended in. Every slot number is void afterwards. */
  fill(slot: number, hash: number, entry: number): void {
    this.#cells[2 * slot] = hash;
    this.#cells[2 * slot + 1] = entry + 1;
    if (2 * ++this.#size > this.#mask) this.#resize(2 * (this.#mask + 1));
  }

  /** Frees a slot. Every slot number is void afterwards. */
  clear(slot: number): void {
    const cells = this.#cells;
    const mask = this.#mask;
    let gap = slot;
    for (let later = (gap + 1) & mask; cells[2 * later + 1] !== 0; later = (later + 1) & mask) {
      const hash = cells[2 * later] ?? 0;
      // A search for this one would stop at the gap if it starts at or before it, so it moves there.
      if (((later - hash) & mask) >= ((later - gap) & mask)) {
        cells[2 * gap] = hash;
        cells[2 * gap + 1] = cells[2 * later + 1] ?? 0;
        gap = later;
      }
    }
    cells[2 * gap + 1] = 0;
    if (16 * --this.#size < mask && mask >= MIN_SLOTS) this.#resize((mask + 1) / 2);
  }

  #probe(hash: number, from: number): number {
    const cells = this.#cells;
    let slot = from;
    while (cells[2 * slot + 1] !== 0 && cells[2 * slot] !== hash) slot = (slot + 1) & this.#mask;
    return slot;
  }

  #resize(slots: number): void {
    const old = this.#cells;
    const cells = (this.#cells = new Int32Array(2 * slots));
    const mask = (this.#mask = slots - 1);
    for (let cell = 0; cell < old.length; cell += 2) {
      const stored = old[cell + 1] ?? 0;
      if (stored === 0) continue;
      const hash = old[cell] ?? 0;
      let slot = hash & mask;
      while (cells[2 * slot + 1] !== 0) slot = (slot + 1) & mask;
      cells[2 * slot] = hash;
      cells[2 * slot + 1] = stored;
    }
  }
}

/** Mixes every code unit in turn, so which texts collide depends on the seed. */
export function hashText(text: string, seed: number): number {
  let hash = seed;
  for (let position = 0; position < text.length; position++) {
    hash = Math.imul(hash ^ text.charCodeAt(position), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  hash = Math.imul(hash, 0x85ebca6b);
  return hash ^ (hash >>> 13);
}
