// The server types a bound value by its place in a statement, and by what was bound there before.
// So an upsert or REPLACE may give a key another value than our own query did, and then reach a row
// that has no image. Counting the rows shows that.
import type { Row } from '../../driver/link.js';
import type { Insert } from '../../sql/parse-insert.js';
import { refusal } from '../../sql/refusal.js';
import type { RowChange } from '../journal.js';
import { displayName, type Table } from '../tables/table.js';
import type { Search } from './insert-search.js';

interface Overwrite {
  readonly search: Search;
  /** Whether a key rests on a bound value whose type the server chooses. */
  readonly looselyBound: boolean;
  /** What the search found before the statement, and after it. */
  readonly existing: readonly Row[];
  readonly found: readonly Row[];
  readonly changes: readonly RowChange[];
  readonly affectedRows: number;
}

export function confirmOverwrite(statement: Insert, table: Table, overwrite: Overwrite): void {
  const addsUp = statement.onDuplicate === 'replace' ? replaceAddsUp : upsertAddsUp;
  if (addsUp(overwrite)) return;
  throw refusal(
    `a bound value may have given a unique key of ${displayName(table.definition)} another value ` +
      'than was worked out beforehand',
    'Work out the key in your program and bind it alone, as a string, in VALUES. Or use query().',
  );
}

/** `affectedRows` counts each new row, and each row that a different one replaces. */
function replaceAddsUp({
  search,
  looselyBound,
  existing,
  found,
  affectedRows,
}: Overwrite): boolean {
  const deleted = affectedRows - search.rowCount;
  if (found.length - existing.length > search.rowCount - deleted) return false;
  return !looselyBound || found.length >= countDistinct(search.valuesByRow.toReversed());
}

/** `affectedRows` counts each row at most once, and once more if it changes another. */
function upsertAddsUp({
  search,
  looselyBound,
  existing,
  changes,
  affectedRows,
}: Overwrite): boolean {
  if (!looselyBound) return true;
  const distinct = countDistinct(search.valuesByRow);
  const added = changes.filter(({ before }) => before === undefined).length;
  const repeats = search.rowCount - distinct;
  const updates = affectedRows - search.rowCount;
  return added + existing.length >= distinct && updates <= changes.length - added + repeats;
}

/**
 * How many rows share no unique value with an earlier one. Rows can also meet under a collation,
 * or in a stored row, so only a statement that is in doubt anyway is held to this number.
 */
function countDistinct(valuesByRow: Search['valuesByRow']): number {
  const seen = new Set<string>();
  let distinct = 0;
  for (const values of valuesByRow) {
    if (!values.some((value) => seen.has(value))) distinct++;
    for (const value of values) seen.add(value);
  }
  return distinct;
}
