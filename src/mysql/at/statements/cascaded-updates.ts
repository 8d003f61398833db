// ON UPDATE CASCADE and SET NULL change rows that have no image, so what sets them off is refused.
import type { Assignment } from '../../sql/clauses.js';
import { refusal } from '../../sql/refusal.js';
import type { Column } from '../tables/column.js';
import { foreignKeyNamed, referencedColumns } from '../tables/foreign-keys.js';
import { displayName, type Table } from '../tables/table.js';
import type { StatementRun } from './run.js';

/** Foreign keys seldom point at a column that is not unique, and such columns change often. */
const PLAIN_INDEX_CACHE_MS = 10_000;

export async function refuseCascadedUpdates(
  { environment, tables }: StatementRun,
  table: Table,
  columns: readonly Column[],
  cure = 'Insert a row with the new value, move the children to it, and delete the old row.',
): Promise<void> {
  const { indexed, uniqueKeys } = table.definition;
  const changed = new Set(columns.filter((column) => indexed.has(column)));
  if (changed.size === 0) return;

  const isUnique = uniqueKeys.flat().some(({ column }) => column && changed.has(column));
  for (const referrer of await environment.referrers(table, isUnique ? 0 : PLAIN_INDEX_CACHE_MS)) {
    if (!referrer.cascadesOnUpdate) continue;
    const child = await tables.open(referrer.child, 'LOCK IN SHARE MODE');
    const key = foreignKeyNamed(child, referrer.constraint);
    const column = key && referencedColumns(table, key).find((each) => changed.has(each));
    if (column === undefined) continue;
    throw refusal(
      `a change to ${displayName(table.definition)}.${column.name} cascades to ${displayName(referrer.child)}`,
      cure,
    );
  }
}

/**
 * For a statement that can write a row twice. A value that it changes and then brings back looks
 * unchanged in the images, but has cascaded.
 */
export function refuseHiddenCascades(
  run: StatementRun,
  table: Table,
  assignments: readonly Assignment[],
): Promise<void> {
  const assigned = assignments.flatMap(({ column }) => table.column(column) ?? []);
  return refuseCascadedUpdates(
    run,
    table,
    [...assigned, ...table.columns.filter(({ generated }) => generated)],
    'Leave that column out of the assignments, or write one row at a time.',
  );
}
