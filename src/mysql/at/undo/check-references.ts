import type { Link, Row } from '../../driver/link.js';
import type { Environment } from '../environment.js';
import type { Column } from '../tables/column.js';
import {
  foreignKeyNamed,
  orphansAmong,
  referencedColumns,
  referenceValues,
} from '../tables/foreign-keys.js';
import type { OpenTables } from '../tables/open-tables.js';
import { batches, displayName, type ForeignKey, matching, type Table } from '../tables/table.js';
import { dirtyWrite } from './evidence.js';
import type { Restored } from './restore-table.js';

/** Checks the foreign keys that an undo could have broken, once all its rows are back. */
export async function checkReferences(
  environment: Environment,
  link: Link,
  tables: OpenTables,
  { table, recorded, rows }: Restored,
  force: boolean,
): Promise<void> {
  /** The values in these columns that the undo took away (`current`) or brought back (`before`). */
  const valuesOf = (side: 'before' | 'current', columns: readonly Column[]): Row[] => {
    const changed = rows.filter(
      ({ before, current }) =>
        !before ||
        !current ||
        columns.some((column) => table.cell(before, column) !== table.cell(current, column)),
    );
    return referenceValues(
      table,
      changed.flatMap((row) => (row[side] ? [row[side]] : [])),
      columns,
    );
  };
  const shown = displayName(table.definition);

  const mayOrphan = [...table.definition.indexed].some(
    (column) => valuesOf('current', [column]).length > 0,
  );
  for (const referrer of mayOrphan ? await environment.referrers(table) : []) {
    const child = await tables.open(referrer.child, 'LOCK IN SHARE MODE');
    const key = foreignKeyNamed(child, referrer.constraint);
    if (key === undefined) continue;
    const orphans = await findOrphans(
      link,
      child,
      key,
      valuesOf('current', referencedColumns(table, key)),
    );
    if (orphans.length === 0) continue;
    throw dirtyWrite(
      `Rows of ${displayName(referrer.child)} now refer to rows of ${shown} that the undo would remove.`,
      child,
      child.columns,
      orphans.map((current) => ({ before: undefined, after: undefined, current })),
    );
  }

  for (const key of force ? [] : table.definition.foreignKeys) {
    const values = valuesOf('before', key.columns);
    if (values.length === 0) continue;
    const orphans = new Set(
      (await findOrphans(link, table, key, values)).map((row) => table.identify(row)),
    );
    const ours = rows.filter(({ before }) => before && orphans.has(table.identify(before)));
    if (orphans.size === 0) continue;
    throw dirtyWrite(
      `The old rows of ${shown} refer to rows of ${displayName(key.parent)} that are gone.`,
      table,
      recorded,
      ours,
    );
  }
}

/** Some of the rows that have one of these values in the foreign key, and no parent. */
async function findOrphans(
  link: Link,
  child: Table,
  key: ForeignKey,
  values: readonly Row[],
): Promise<Row[]> {
  for (const batch of batches(values)) {
    const from = orphansAmong(child, key, matching(key.columns, batch, 'child'));
    const orphans = await link.read(
      `SELECT ${child.selectList('child')} ${from} LIMIT 100 LOCK IN SHARE MODE`,
    );
    if (orphans.length > 0) return orphans;
  }
  return [];
}
