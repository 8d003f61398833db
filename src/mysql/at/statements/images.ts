import { getOrAdd } from '../../../common/get-or-add.js';
import type { Row } from '../../driver/link.js';
import { refusal } from '../../sql/refusal.js';
import type { Effect, RowChange } from '../journal.js';
import { LockKeys } from '../lock-keys.js';
import { INEXACT_JSON } from '../tables/column.js';
import { foreignKeyNamed, referencedColumns, referenceValues } from '../tables/foreign-keys.js';
import { byIdentity, lockByKey } from '../tables/read-rows.js';
import { batches, displayName, matching, type Table } from '../tables/table.js';
import { refuseCascadedUpdates } from './cascaded-updates.js';
import { refuseOrphans } from './orphans.js';
import type { StatementRun } from './run.js';

/**
 * The rows that a statement may change, locked and read before it runs. What it did is then the
 * difference between those and the same rows afterwards, whatever kind of statement it was.
 */
export class Images {
  readonly #run: StatementRun;
  readonly #before = new Map<Table, Map<string, Row>>();
  #rowCount = 0;

  constructor(run: StatementRun) {
    this.#run = run;
  }

  has(table: Table, row: Row): boolean {
    return this.#before.get(table)?.has(table.identify(row)) ?? false;
  }

  watch(table: Table, rows: readonly Row[]): void {
    const known = getOrAdd(this.#before, table, () => new Map<string, Row>());
    for (const [identity, row] of byIdentity(table, rows)) {
      if (known.has(identity)) continue;
      known.set(identity, row);
      this.#count(table, row);
    }
  }

  /**
   * Watches what deleting these rows would delete or set to NULL. Gives the rows it would delete,
   * with an entry for each table that ON DELETE CASCADE leads to.
   */
  async watchCascades(table: Table, rows: readonly Row[]): Promise<Map<Table, Set<string>>> {
    const run = this.#run;
    const deleted = new Map<Table, Set<string>>();
    const pending = [{ parent: table, rows }];
    for (const { parent, rows: parents } of pending) {
      if (parents.length === 0) continue;
      for (const { child: name, constraint, onDelete } of await run.environment.referrers(parent)) {
        if (onDelete === 'restrict') continue;
        const child = await run.writable(name);
        const key = foreignKeyNamed(child, constraint);
        const values = key ? referenceValues(parent, parents, referencedColumns(parent, key)) : [];
        const seen =
          onDelete === 'cascade' ? getOrAdd(deleted, child, () => new Set<string>()) : undefined;
        const unseen: Row[] = [];
        // With no values the table is still read, since an assumed definition needs its lock.
        for (const batch of values.length > 0 ? batches(values) : [[]]) {
          const where = matching(key?.columns ?? [], batch);
          const children = await run.read(
            `SELECT ${child.selectList()} FROM ${child.sqlName} WHERE ${where} ${run.limit} FOR UPDATE`,
          );
          this.watch(child, children);
          if (seen === undefined) continue;
          for (const [identity, row] of byIdentity(child, children)) {
            if (!seen.has(identity)) unseen.push(row);
            seen.add(identity);
          }
        }
        pending.push({ parent: child, rows: unseen });
      }
    }
    return deleted;
  }

  /** Reads the watched rows again. `added` holds the rows that the statement made. */
  async compare(added?: { readonly table: Table; readonly rows: readonly Row[] }): Promise<Effect> {
    const changes = new Map<Table, RowChange[]>();
    const locks = new LockKeys(this.#run.environment.settings);
    const note = (table: Table, before: Row | undefined, after: Row | undefined): void => {
      getOrAdd(changes, table, () => []).push({ before, after });
      locks.addUniqueValues(table, before, after);
    };

    for (const [table, rows] of this.#before) {
      const now = byIdentity(table, await lockByKey(this.#run.read, table, [...rows.values()]));
      for (const [identity, before] of rows) {
        const after = now.get(identity);
        // A row that was set to what it already held is locked too: its holder may yet roll back.
        locks.addRow(table, before);
        if (after !== undefined && table.changedColumns(before, after).length === 0) continue;
        if (after !== undefined) this.#run.keep(table, after);
        refuseInexactJson(table, before, after);
        note(table, before, after);
      }
    }
    added?.rows.forEach((row) => {
      this.#count(added.table, row);
      locks.addRow(added.table, row);
      note(added.table, undefined, row);
    });
    for (const [table, rows] of changes) {
      const changed = rows.flatMap(({ before, after }) =>
        before && after ? table.changedColumns(before, after) : [],
      );
      await refuseCascadedUpdates(this.#run, table, changed);
      await refuseOrphans(this.#run, table, rows);
    }
    return { changes, locks, rows: this.#rowCount, bytes: this.#run.bytes };
  }

  #count(table: Table, row: Row): void {
    this.#run.keep(table, row);
    this.#run.checkRowCount(this.#run.journal.rows + ++this.#rowCount);
  }
}

function refuseInexactJson(table: Table, before: Row, after: Row | undefined): void {
  const column = (after ? table.changedColumns(before, after) : table.columns).find(
    (each) => each.kind === 'json' && table.cell(before, each)?.startsWith(INEXACT_JSON),
  );
  if (column === undefined) return;
  throw refusal(
    `${displayName(table.definition)}.${column.name} holds JSON with a SQL decimal, date or binary ` +
      'value in it, which could not be put back exactly',
    'Outside a global transaction, set it to CAST(CAST(column AS CHAR) AS JSON) first.',
  );
}

export function keyUpdateRefusal(table: Table): Error {
  return refusal(
    `it changes the primary key of a row of ${displayName(table.definition)}`,
    'Delete the row and insert a new one.',
  );
}
