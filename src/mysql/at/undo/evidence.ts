import { createHash } from 'node:crypto';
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
const LEAD_IN_LENGTH = 20;

/** Stops an undo, and shows the operator the rows. The undo record keeps every value in full. */
export function dirtyWrite(
  message: string,
  table: Table,
  columns: readonly Column[],
  rows: readonly RowHistory[],
): NeedsAttentionError {
  const show = (history: RowHistory, row: Row | undefined, shown = columns): object | null =>
    row === undefined
      ? null
      : Object.fromEntries(
          shown.map((column) => [column.name, showCell(table, column, row, history)]),
        );
  return new NeedsAttentionError(`${message} Nothing was undone.`, {
    table: displayName(table.definition),
    rowCount: rows.length,
    rows: rows.slice(0, MAX_ROWS_SHOWN).map((row) => ({
      key: show(row, row.before ?? row.after ?? row.current, table.definition.primaryKey),
      before: show(row, row.before),
      after: show(row, row.after),
      current: show(row, row.current),
    })),
  });
}

/** A long value is shown from near the change, with a hash that tells it from any other. */
function showCell(table: Table, column: Column, row: Row, history: RowHistory): unknown {
  const valueIn = (source: Row | undefined): unknown => {
    const { value, encoding } = toField(column, source ? table.cell(source, column) : null);
    return encoding === undefined ? value : `${encoding}:${String(value)}`;
  };
  const text = valueIn(row);
  if (typeof text !== 'string' || text.length <= MAX_VALUE_LENGTH) return text;

  const [before, after, current] = [history.before, history.after, history.current].map(valueIn);
  const change = firstDifference(after, current) ?? firstDifference(before, after) ?? 0;
  const start = Math.max(0, Math.min(change, text.length) - LEAD_IN_LENGTH);
  const end = start + MAX_VALUE_LENGTH;
  const excerpt = text.slice(start, end).toWellFormed();
  const bytes = Buffer.from(table.cell(row, column) ?? '', 'latin1');
  const hash = createHash('sha256').update(bytes).digest('hex').slice(0, 8);
  const marked = `${start > 0 ? '...' : ''}${excerpt}${end < text.length ? '...' : ''}`;
  return `${marked} (${bytes.length} bytes, SHA-256 ${hash})`;
}

function firstDifference(one: unknown, other: unknown): number | undefined {
  if (typeof one !== 'string' || typeof other !== 'string' || one === other) return undefined;
  let index = 0;
  while (one[index] === other[index]) index++;
  return index;
}
