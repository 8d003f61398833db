import type { Row } from '../../driver/link.js';
import { batches, matching, type Table } from './table.js';

export type Read = (query: string) => Promise<Row[]>;

/** Locks the rows that have the same primary keys as these, and reads their newest values. */
export async function lockByKey(read: Read, table: Table, rows: readonly Row[]): Promise<Row[]> {
  const found: Row[] = [];
  for (const batch of batches(rows)) {
    const condition = matching(
      table.definition.primaryKey,
      batch.map((row) => table.keyOf(row)),
    );
    // A scan, which the optimizer prefers for a small table, would lock other people's rows.
    const from = `${table.sqlName} FORCE INDEX (PRIMARY)`;
    const query = `SELECT ${table.selectList()} FROM ${from} WHERE ${condition}`;
    found.push(...(await read(`${query} LIMIT ${batch.length} FOR UPDATE`)));
  }
  return found;
}

export function byIdentity(table: Table, rows: readonly Row[]): Map<string, Row> {
  return new Map(rows.map((row) => [table.identify(row), row]));
}
