import { required } from '../../../common/assert.js';
import type { Cell, Row } from '../../driver/link.js';
import { quoteName } from '../../sql/text.js';
import { type Column, columnReference, isAbsent } from './column.js';
import type { ForeignKey, Table } from './table.js';

/** Undefined if the key was dropped after the list of referrers was read. */
export function foreignKeyNamed(child: Table, constraint: string): ForeignKey | undefined {
  return child.definition.foreignKeys.find(({ name }) => name === constraint);
}

export function referencedColumns(parent: Table, key: ForeignKey): Column[] {
  return key.parentColumns.map((name) => required(parent.column(name), `the column ${name}`));
}

/** The distinct values that these rows have in the columns. One with a NULL refers to nothing. */
export function referenceValues(
  table: Table,
  rows: readonly Row[],
  columns: readonly Column[],
): Cell[][] {
  const tuples = rows
    .map((row) => table.cells(row, columns))
    .filter((tuple) => !tuple.includes(null));
  return [...new Map(tuples.map((tuple) => [JSON.stringify(tuple), tuple])).values()];
}

/** FROM and WHERE for the rows, named `child`, that meet the condition and have no parent. */
export function orphansAmong(child: Table, key: ForeignKey, condition: string): string {
  const parentColumns = key.parentColumns.map((name) => `parent.${quoteName(name)}`);
  const on = key.columns.map(
    (column, index) => `${columnReference(column, 'child')} = ${parentColumns[index] ?? ''}`,
  );
  const parent = quoteName(key.parent.schema, key.parent.name);
  return (
    `FROM ${child.sqlName} AS child LEFT JOIN ${parent} AS parent ON ${on.join(' AND ')} ` +
    `WHERE ${condition} AND ${isAbsent(parentColumns[0] ?? '')}`
  );
}
