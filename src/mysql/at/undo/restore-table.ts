import { errorMessage } from '../../../common/error-message.js';
import { getOrAdd } from '../../../common/get-or-add.js';
import type { Link, Row } from '../../driver/link.js';
import { ER_DUP_ENTRY, errorNumber } from '../../../common/server-error.js';
import { type Column, columnReference, literal } from '../tables/column.js';
import { byIdentity, lockByKey } from '../tables/read-rows.js';
import { batches, displayName, matching, type Table } from '../tables/table.js';
import { dirtyWrite, type RowHistory } from './evidence.js';
import type { TableChanges } from './net-changes.js';

/** The rows of one table that an undo has put back. */
export interface Restored extends TableChanges {
  readonly rows: readonly RowHistory[];
}

/** Each row of an UPDATE is compared with every CASE in it. */
const ROWS_PER_UPDATE = 100;
const ROWS_PER_INSERT = 1000;
/** A CHECK constraint of MySQL and of MariaDB, and a NULL for a column that no longer takes one. */
const CONSTRAINT_ERRORS = [ER_DUP_ENTRY, 3819, 4025, 1048];

/** Puts rows back as the branch found them, unless someone else has changed one since. */
export async function restoreTable(
  link: Link,
  changes: TableChanges,
  statementBytes: number,
  force: boolean,
): Promise<Restored> {
  const { table, recorded } = changes;
  const shown = displayName(table.definition);
  const same = (one: Row | undefined, other: Row | undefined): boolean =>
    one === undefined || other === undefined
      ? one === other
      : recorded.every((column) => table.cell(one, column) === table.cell(other, column));
  const notRestored = async (rows: TableChanges['rows']): Promise<RowHistory[]> =>
    (await withCurrent(link, table, rows)).filter(({ before, current }) => !same(before, current));

  const rows = await notRestored(changes.rows);
  const dirty = rows.filter(({ after, current }) => !same(after, current));
  if (dirty.length > 0 && !force) {
    throw dirtyWrite(
      `Something outside the global transaction has changed ${shown}.`,
      table,
      recorded,
      dirty,
    );
  }
  try {
    await new RowWriter(link, changes, statementBytes).restore(rows);
  } catch (error) {
    if (!CONSTRAINT_ERRORS.includes(errorNumber(error) ?? 0)) throw error;
    throw dirtyWrite(
      `The old rows of ${shown} no longer fit: ${errorMessage(error)}.`,
      table,
      recorded,
      rows,
    );
  }
  // A trigger that the user allowed may rightly change what we write.
  const inexact = table.definition.triggers === 'none' && !force ? await notRestored(rows) : [];
  if (inexact.length > 0) {
    throw dirtyWrite(`${shown} no longer stores its old values exactly.`, table, recorded, inexact);
  }
  return { ...changes, rows };
}

async function withCurrent(
  link: Link,
  table: Table,
  rows: TableChanges['rows'],
): Promise<RowHistory[]> {
  const keyed = rows.map(({ before, after }) => before ?? after ?? []);
  const now = byIdentity(table, await lockByKey((query) => link.read(query), table, keyed));
  return rows.map(({ before, after }, index) => ({
    before,
    after,
    current: now.get(table.identify(keyed[index] ?? [])),
  }));
}

interface Move {
  readonly from: Row;
  readonly to: Row;
}

class RowWriter {
  readonly #link: Link;
  readonly #table: Table;
  readonly #recorded: readonly Column[];
  readonly #statementBytes: number;

  constructor(link: Link, { table, recorded }: TableChanges, statementBytes: number) {
    this.#link = link;
    this.#table = table;
    this.#recorded = recorded;
    this.#statementBytes = statementBytes;
  }

  /** Deletes first and inserts last, so that each unique value is free when it is needed. */
  async restore(rows: readonly RowHistory[]): Promise<void> {
    const table = this.#table;
    const moves = rows.flatMap(({ before, current }) => {
      if (before === undefined || current === undefined) return [];
      const to = table.columns.map((column) =>
        table.cell(this.#recorded.includes(column) ? before : current, column),
      );
      return [{ from: current, to }];
    });
    await this.#delete(
      rows.flatMap(({ before, current }) => (!before && current ? [current] : [])),
    );
    try {
      await this.#update(moves);
    } catch (error) {
      if (errorNumber(error) !== ER_DUP_ENTRY || moves.length === 1) throw error;
      // The rows hold each other's unique values, so there may be no order in which to update them.
      await this.#delete(moves.map(({ from }) => from));
      await this.#insert(
        table.columns,
        moves.map(({ to }) => to),
      );
    }
    await this.#insert(
      this.#recorded,
      rows.flatMap(({ before, current }) => (before && !current ? [before] : [])),
    );
  }

  async #delete(rows: readonly Row[]): Promise<void> {
    const { sqlName } = this.#table;
    for (const batch of batches(rows)) {
      await this.#link.run(
        `DELETE ${sqlName} FROM ${sqlName} FORCE INDEX (PRIMARY) WHERE ${this.#matching(batch)}`,
      );
    }
  }

  /** Rows that differ in the same columns share a statement. */
  async #update(moves: readonly Move[]): Promise<void> {
    const table = this.#table;
    const groups = new Map<string, { columns: Column[]; rows: Row[] }>();
    for (const { from, to } of moves) {
      const changed = table.changedColumns(from, to);
      // Naming an ON UPDATE column keeps the server from setting it to the present.
      const columns = table.columns.filter(
        (column) => !column.generated && (column.setOnUpdate || changed.includes(column)),
      );
      const names = JSON.stringify(columns.map(({ name }) => name));
      if (columns.length > 0) getOrAdd(groups, names, () => ({ columns, rows: [] })).rows.push(to);
    }
    for (const { columns, rows } of groups.values()) {
      for (const batch of this.#batches(rows, ROWS_PER_UPDATE)) {
        const assignments = columns.map(
          (column) => `${columnReference(column)} = ${this.#valueByKey(column, batch)}`,
        );
        await this.#link.run(
          `UPDATE ${table.sqlName} FORCE INDEX (PRIMARY) SET ${assignments.join(', ')} WHERE ${this.#matching(batch)}`,
        );
      }
    }
  }

  #valueByKey(column: Column, rows: readonly Row[]): string {
    const values = rows.map((row) => literal(column, this.#table.cell(row, column)));
    const [first = 'NULL'] = values;
    if (values.every((value) => value === first)) return first;
    return `CASE ${rows.map((row, index) => `WHEN ${this.#matching([row])} THEN ${values[index] ?? ''}`).join(' ')} END`;
  }

  async #insert(columns: readonly Column[], rows: readonly Row[]): Promise<void> {
    const table = this.#table;
    const stored = columns.filter((column) => !column.generated);
    const names = stored.map((column) => columnReference(column)).join(', ');
    for (const batch of this.#batches(rows, ROWS_PER_INSERT)) {
      const values = batch.map((row) =>
        stored.map((column) => literal(column, table.cell(row, column))).join(', '),
      );
      await this.#link.run(
        `INSERT INTO ${table.sqlName} (${names}) VALUES (${values.join('), (')})`,
      );
    }
  }

  #matching(rows: readonly Row[]): string {
    return matching(
      this.#table.definition.primaryKey,
      rows.map((row) => this.#table.keyOf(row)),
    );
  }

  /** Batches that fit the server's packet size. */
  *#batches(rows: readonly Row[], maxRows: number): Generator<Row[]> {
    let batch: Row[] = [];
    let bytes = 0;
    for (const row of rows) {
      const perCell = this.#matching([row]).length + 64;
      const size = row.reduce((sum, cell) => sum + (cell?.length ?? 0) + perCell, 0);
      if (batch.length >= maxRows || (batch.length > 0 && bytes + size > this.#statementBytes)) {
        yield batch;
        [batch, bytes] = [[], 0];
      }
      batch.push(row);
      bytes += size;
    }
    if (batch.length > 0) yield batch;
  }
}
