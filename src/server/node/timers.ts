const SLOT_MS = 10;

/** Many deadlines, each set and cancelled in constant time. None fires early. */
export class Timers<Item> {
  readonly #slots = new Map<number, Set<Item>>();
  /** Every slot before this one is empty. */
  #nextSlot = Infinity;

  set(item: Item, atMs: number): void {
    const slot = Math.ceil(atMs / SLOT_MS);
    const items = this.#slots.get(slot);
    if (items) items.add(item);
    else this.#slots.set(slot, new Set([item]));
    if (slot < this.#nextSlot) this.#nextSlot = slot;
  }

  cancel(item: Item, atMs: number): void {
    const slot = Math.ceil(atMs / SLOT_MS);
    const items = this.#slots.get(slot);
    if (items?.delete(item) && items.size === 0) this.#slots.delete(slot);
  }

  /** Removes the items that are due and returns them, earliest first. */
  takeDue(nowMs: number): Item[] {
    const lastSlot = Math.floor(nowMs / SLOT_MS);
    const due: Item[] = [];
    for (const slot of this.#slotsUpTo(lastSlot)) {
      for (const item of this.#slots.get(slot) ?? []) due.push(item);
      this.#slots.delete(slot);
    }
    this.#nextSlot = Math.max(this.#nextSlot, lastSlot + 1);
    return due;
  }

  #slotsUpTo(lastSlot: number): number[] {
    const span = lastSlot - this.#nextSlot + 1;
    if (span <= 0) return [];
    // After a long outage, stepping through every slot since would hold up the event loop.
    if (span > this.#slots.size) {
      return [...this.#slots.keys()].filter((slot) => slot <= lastSlot).sort((a, b) => a - b);
    }
    return Array.from({ length: span }, (_, offset) => this.#nextSlot + offset);
  }
}
