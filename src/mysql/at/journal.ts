import type { Row } from '../driver/link.js';
import { LockKeys } from './lock-keys.js';
import type { Table } from './tables/table.js';

/** An inserted row has no `before`, and a deleted one no `after`. */
export interface RowChange {
  readonly before: Row | undefined;
  readonly after: Row | undefined;
}

/** What one statement did. */
export interface Effect {
  readonly changes: ReadonlyMap<Table, readonly RowChange[]>;
  readonly locks: LockKeys;
  readonly rows: number;
  readonly bytes: number;
}

/** What a local transaction has done so far, in order. */
export class Journal {
  readonly #effects: Effect[] = [];
  readonly #savepoints = new Map<string, number>();
  #rows = 0;
  #bytes = 0;
  readonly #fromStart: boolean;

  /** A transaction that began outside the global one may have made changes that are not here. */
  constructor(fromStart: boolean) {
    this.#fromStart = fromStart;
  }

  get effects(): readonly Effect[] {
    return this.#effects;
  }

  get rows(): number {
    return this.#rows;
  }

  get bytes(): number {
    return this.#bytes;
  }

  add(effect: Effect): void {
    if (effect.locks.empty) return;
    this.#effects.push(effect);
    this.#rows += effect.rows;
    this.#bytes += effect.bytes;
  }

  savepoint(name: string): void {
    this.#savepoints.set(name, this.#effects.length);
  }

  /** A savepoint that the server knows and we do not was set before our first entry. */
  rollBackTo(name: string): void {
    for (const { rows, bytes } of this.#effects.splice(this.#savepoints.get(name) ?? 0)) {
      this.#rows -= rows;
      this.#bytes -= bytes;
    }
  }

  locks(): LockKeys {
    const all = new LockKeys();
    for (const { locks } of this.#effects) all.addAll(locks);
    return all;
  }

  mayHaveWritten({ sqlName }: Table): boolean {
    const reaches = (table: Table): boolean =>
      table.sqlName === sqlName || table.definition.triggers === 'some';
    return (
      !this.#fromStart || this.#effects.some(({ changes }) => [...changes.keys()].some(reaches))
    );
  }

  /** The identities of the rows of a table that have been updated or deleted. */
  changedRows({ sqlName }: Table): Set<string> {
    const identities = new Set<string>();
    for (const [table, changes] of this.#effects.flatMap((effect) => [...effect.changes])) {
      if (table.sqlName !== sqlName) continue;
      for (const { before } of changes) if (before) identities.add(table.identify(before));
    }
    return identities;
  }
}
