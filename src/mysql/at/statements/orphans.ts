import { ER_NO_SUCH_TABLE, errorNumber } from '../../../common/server-error.js';
import { refusal } from '../../sql/refusal.js';
import type { RowChange } from '../journal.js';
import { columnReference, isAbsent } from '../tables/column.js';
import { orphansAmong } from '../tables/foreign-keys.js';
import { batches, displayName, type ForeignKey, matching, type Table } from '../tables/table.js';
import type { StatementRun } from './run.js';

/**
 * Refuses to take a reference from a row that has no parent, as rows written with
 * foreign_key_checks = 0 can have. The undo would take it for one whose parent someone has deleted.
 */
export async function refuseOrphans(
  run: StatementRun,
  table: Table,
  changes: readonly RowChange[],
): Promise<void> {
  for (const key of table.definition.foreignKeys) {
    const rows = changes.flatMap(({ before, after }) => {
      if (before === undefined || table.cells(before, key.columns).includes(null)) return [];
      const isKept = key.columns.every(
        (column) => after && table.cell(before, column) === table.cell(after, column),
      );
      return isKept ? [] : [table.keyOf(before)];
    });
    for (const batch of batches(rows)) {
      if (
        !(await hasOrphan(run, table, key, matching(table.definition.primaryKey, batch, 'child')))
      )
        continue;
      throw refusal(
        `a row of ${displayName(table.definition)} refers to no row of ${displayName(key.parent)}, ` +
          'so it could not be put back',
        'Repair or delete that row outside the global transaction.',
      );
    }
  }
}

/** An observer sees the rows as they were before this local transaction, which is what comes back. */
async function hasOrphan(
  run: StatementRun,
  table: Table,
  key: ForeignKey,
  keys: string,
): Promise<boolean> {
  const refers = key.columns.map((column) => `NOT (${isAbsent(columnReference(column, 'child'))})`);
  const from = orphansAmong(table, key, [keys, ...refers].join(' AND '));
  try {
    return (await run.observe(`SELECT 1 ${from} LIMIT 1`)).length > 0;
  } catch (error) {
    if (errorNumber(error) === ER_NO_SUCH_TABLE) return true;
    throw error;
  }
}
