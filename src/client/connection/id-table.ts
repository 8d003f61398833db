/** Ids wrap while they are still small integers to V8. */
const ID_MASK = 2 ** 30 - 1;

/**
 * Items by an id that the table hands out, each in the slot that its low bits name. A `Map` that
 * changes this fast keeps rebuilding its storage, and V8 chains the discarded copies together, which
 * carries every finished request into the old generation.
 */
export class IdTable<Item extends { readonly id: number }> {
  size = 0;
  #slots = new Array<Item | undefined>(1024).fill(undefined);
  #lastId = 0;

  /** The id for the next `add`. It comes round again only after a billion others. */
  nextId(): number {
    if (2 * this.size >= this.#slots.length) this.#grow();
    do this.#lastId = (this.#lastId + 1) & ID_MASK;
    while (this.#slots[this.#slotOf(this.#lastId)]);
    return this.#lastId;
  }

  add(item: Item): void {
    this.#slots[this.#slotOf(item.id)] = item;
    this.size++;
  }

  get(id: number): Item | undefined {
    const item = this.#slots[this.#slotOf(id)];
    return item?.id === id ? item : undefined;
  }

  delete(item: Item): void {
    this.#slots[this.#slotOf(item.id)] = undefined;
    this.size--;
  }

  /** A copy, oldest first except across a wrap of the ids. */
  values(): Item[] {
    return this.#slots.filter((item) => item !== undefined).sort((a, b) => a.id - b.id);
  }

  #slotOf(id: number): number {
    return id & (this.#slots.length - 1);
  }

  /** Ids that differ in their low bits still do with one bit more, so none collide. */
  #grow(): void {
    const old = this.#slots;
    this.#slots = new Array<Item | undefined>(2 * old.length).fill(undefined);
    for (const item of old) if (item) this.#slots[this.#slotOf(item.id)] = item;
  }
}
