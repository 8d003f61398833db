import type { Context } from './context.js';
import { entryBytes } from './log.js';

/** Feeds committed entries to the state machine, a bounded slice at a time. */
export class Applier {
  readonly #context: Context;
  #appliedIndex = 0;
  #goalIndex = 0;
  #yielding = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get appliedIndex(): number {
    return this.#appliedIndex;
  }

  /** Whether more is waiting to be applied than a node should hold in memory. */
  get overloaded(): boolean {
    const { log, settings } = this.#context;
    return log.bytesBetween(this.#appliedIndex, log.commitIndex) >= settings.maxUncommittedBytes;
  }

  /** The machine now holds a snapshot taken at `index`. */
  skipTo(index: number): void {
    this.#appliedIndex = index;
  }

  /** Lets `applySlice` go as far as is committed now. */
  aimAtCommit(): void {
    this.#goalIndex = this.#context.log.commitIndex;
  }

  applySlice(): void {
    if (this.#yielding) return;
    const { log, machine, scheduler, settings } = this.#context;
    let budgetBytes = settings.applySliceBytes;
    while (this.#appliedIndex < this.#goalIndex) {
      if (budgetBytes <= 0) {
        this.#yielding = true;
        scheduler.defer(() => (this.#yielding = false));
        return;
      }
      const entry = log.entryAt(++this.#appliedIndex);
      budgetBytes -= entryBytes(entry);
      if (entry.kind === 'command') {
        machine.apply(entry.data, { index: entry.index, term: entry.term });
      }
    }
  }
}
