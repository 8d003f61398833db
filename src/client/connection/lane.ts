/** A share of the session's limits, and the queue of requests that are waiting for room in it. */
export class Lane<Item extends { readonly bytes: number }> {
  readonly queue = new Set<Item>();
  readonly #maxCount: number;
  readonly #maxBytes: number;
  #count = 0;
  #bytes = 0;

  constructor(maxCount: number, maxBytes: number) {
    this.#maxCount = maxCount;
    this.#maxBytes = maxBytes;
  }

  get isEmpty(): boolean {
    return this.#count === 0 && this.queue.size === 0;
  }

  /** Takes room for the item and returns true, or queues it. */
  enter(item: Item): boolean {
    if (this.queue.size === 0 && this.#take(item)) return true;
    this.queue.add(item);
    return false;
  }

  leave(item: Item): void {
    if (this.queue.size > 0 && this.queue.delete(item)) return;
    this.#count--;
    this.#bytes -= item.bytes;
  }

  /** Takes room for as many queued items as fit, in order. */
  admit(admitted: (item: Item) => void): void {
    if (this.queue.size === 0) return;
    for (const item of this.queue) {
      if (!this.#take(item)) return;
      this.queue.delete(item);
      admitted(item);
    }
  }

  /** An item that is larger than the whole lane goes through alone. */
  #take(item: Item): boolean {
    const fits = this.#count < this.#maxCount && this.#bytes + item.bytes <= this.#maxBytes;
    if (!fits && this.#count > 0) return false;
    this.#count++;
    this.#bytes += item.bytes;
    return true;
  }
}
