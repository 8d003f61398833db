import { getOrAdd } from '../../common/get-or-add.js';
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
  /** A rollback to a savepoint takes nothing out of this, since the rows stay locked. */
  readonly #changed = new Map<string, Set<string>>();
  #hasUnseenWrites: boolean;

  /** A transaction that began outside the global one may have made changes that are not here. */
  constructor(fromStart: boolean) {
    this.#hasUnseenWrites = !fromStart;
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
    for (const [table, changes] of effect.changes) {
      const identities = getOrAdd(this.#changed, table.sqlName, () => new Set<string>());
      for (const { before } of changes) if (before) identities.add(table.identify(before));
      this.#hasUnseenWrites ||= table.definition.triggers !== 'none';
    }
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
    return this.#hasUnseenWrites || this.#changed.has(sqlName);
  }

  /** Whether the transaction has updated or deleted the row, and so holds its lock. */
  hasChanged(table: Table, row: Row): boolean {
    return this.#changed.get(table.sqlName)?.has(table.identify(row)) ?? false;
  }
}
