import { NeedsAttentionError } from '../../../client/index.js';
import type { Row } from '../../driver/link.js';
import type { Column } from '../tables/column.js';
import { displayName, type Table } from '../tables/table.js';
import { toField } from './undo-record.js';

/** A row as the branch found it, as it left it, and as it is now. */
export interface RowHistory {
  readonly before: Row | undefined;
  readonly after: Row | undefined;
  readonly current: Row | undefined;
}

const MAX_ROWS_SHOWN = 20;
const MAX_VALUE_LENGTH = 200;

/** Stops an undo, and shows the operator the rows. The undo record keeps every value in full. */
export function dirtyWrite(
  message: string,
  table: Table,
  columns: readonly Column[],
  rows: readonly RowHistory[],
): NeedsAttentionError {
  const show = (row: Row | undefined, shown = columns): Record<string, unknown> | null =>
    row === undefined
      ? null
      : Object.fromEntries(shown.map((column) => [column.name, showCell(table, row, column)]));
  return new NeedsAttentionError(`${message} Nothing was undone.`, {
    table: displayName(table.definition),
    rowCount: rows.length,
    rows: rows.slice(0, MAX_ROWS_SHOWN).map(({ before, after, current }) => ({
      key: show(before ?? after ?? current, table.definition.primaryKey),
      before: show(before),
      after: show(after),
      current: show(current),
    })),
  });
}

function showCell(table: Table, row: Row, column: Column): unknown {
  const { value, encoding } = toField(column, table.cell(row, column));
  if (typeof value !== 'string') return value;
  const text = encoding === undefined ? value : `${encoding}:${value}`;
  return text.length > MAX_VALUE_LENGTH
    ? `${text.slice(0, MAX_VALUE_LENGTH).toWellFormed()}...`
    : text;
}
