interface Event {
  readonly atMs: number;
  readonly order: number;
  readonly work: () => void;
}

/** More events than this at one instant means that something defers itself for ever. */
const MAX_EVENTS_PER_INSTANT = 100_000;

function before(a: Event, b: Event): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);
}

/** Simulated time: a heap of events, which run in order of time and then of scheduling. */
export class Clock {
  readonly #heap: Event[] = [];
  #nowMs = 0;
  #scheduled = 0;
  #eventsAtThisInstant = 0;

  get nowMs(): number {
    return this.#nowMs;
  }

  after(delayMs: number, work: () => void): void {
    const heap = this.#heap;
    const event = { atMs: this.#nowMs + delayMs, order: this.#scheduled++, work };
    let slot = heap.length;
    while (slot > 0 && before(event, heap[(slot - 1) >> 1]!)) {
      heap[slot] = heap[(slot - 1) >> 1]!;
      slot = (slot - 1) >> 1;
    }
    heap[slot] = event;
  }

  runFor(durationMs: number): void {
    this.runUntil(() => false, durationMs);
  }

  /** Stops right after the event that makes `condition` true. Returns false if time ran out. */
  runUntil(condition: () => boolean, limitMs: number): boolean {
    const endMs = this.#nowMs + limitMs;
    while (!condition()) {
      if (this.#heap.length === 0 || this.#heap[0]!.atMs > endMs) {
        this.#nowMs = endMs;
        return false;
      }
      const { atMs, work } = this.#takeFirst();
      this.#eventsAtThisInstant = atMs === this.#nowMs ? this.#eventsAtThisInstant + 1 : 0;
      if (this.#eventsAtThisInstant > MAX_EVENTS_PER_INSTANT) throw new Error('Time stands still');
      this.#nowMs = atMs;
      work();
    }
    return true;
  }

  #takeFirst(): Event {
    const heap = this.#heap;
    const first = heap[0]!;
    const last = heap.pop()!;
    if (heap.length === 0) return first;
    let slot = 0;
    for (let child = 1; child < heap.length; child = 2 * slot + 1) {
      if (child + 1 < heap.length && before(heap[child + 1]!, heap[child]!)) child++;
      if (!before(heap[child]!, last)) break;
      heap[slot] = heap[child]!;
      slot = child;
    }
    heap[slot] = last;
    return first;
  }
}
