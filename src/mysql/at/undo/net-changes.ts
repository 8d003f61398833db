import { NeedsAttentionError } from '../../../client/index.js';
import { getOrAdd } from '../../../common/get-or-add.js';
import type { Cell, Row } from '../../driver/link.js';
import { ER_NO_SUCH_TABLE, errorNumber } from '../../../common/server-error.js';
import type { RowChange } from '../journal.js';
import { cellMeaning, type Column } from '../tables/column.js';
import type { OpenTables } from '../tables/open-tables.js';
import { displayName, type QualifiedName, type Table } from '../tables/table.js';
import { type Field, toCell, type UndoItem, type UndoRecord } from './undo-record.js';

/** All that a branch did to one table, in the shape that the table has now. */
export interface TableChanges {
  readonly table: Table;
  /** The columns that the record knows. One that was added since is left alone. */
  readonly recorded: readonly Column[];
  /** Each row as the branch found it and as it left it. */
  readonly rows: readonly RowChange[];
}

/** A local transaction commits at once, so nobody saw the steps between its start and its end. */
export async function netChanges(
  record: UndoRecord,
  home: string,
  tables: OpenTables,
  force: boolean,
): Promise<TableChanges[]> {
  const byTable = new Map<Table, { recorded: Column[]; rows: Map<string, RowChange> }>();
  for (const item of record.undoItems) {
    const table = await openTable(tables, {
      schema: item.schemaName ?? home,
      name: item.tableName,
    });
    const columns = matchColumns(table, item, force);
    const recorded = columns.filter((column) => column !== undefined);
    const { rows } = getOrAdd(byTable, table, () => ({
      recorded,
      rows: new Map<string, RowChange>(),
    }));

    const positions = table.columns.map((column) => columns.indexOf(column));
    const toRow = (fields: readonly Field[] | undefined): Row | undefined =>
      fields &&
      positions.map((position): Cell => (fields[position] ? toCell(fields[position]) : null));
    const count = Math.max(item.beforeImage.rows.length, item.afterImage.rows.length);
    for (let index = 0; index < count; index++) {
      const before = toRow(item.beforeImage.rows[index]?.fields);
      const after = toRow(item.afterImage.rows[index]?.fields);
      const identity = table.identify(before ?? after ?? []);
      const earlier = rows.get(identity);
      rows.set(identity, { before: earlier ? earlier.before : before, after });
    }
  }
  return [...byTable].map(([table, { recorded, rows }]) => ({
    table,
    recorded,
    rows: [...rows.values()].filter(({ before, after }) => before ?? after),
  }));
}

async function openTable(tables: OpenTables, name: QualifiedName): Promise<Table> {
  try {
    return await tables.open(name, 'FOR UPDATE');
  } catch (error) {
    if (errorNumber(error) !== ER_NO_SUCH_TABLE) throw error;
    throw changedSince(name, 'has been dropped or renamed');
  }
}

/** Today's column for each field of the item, or undefined for one that has been dropped. */
function matchColumns(table: Table, item: UndoItem, force: boolean): (Column | undefined)[] {
  const { definition } = table;
  const key = item.primaryKey.map((name) => table.column(name));
  if (definition.problem !== undefined) throw changedSince(definition, definition.problem.reason);
  if (
    key.length !== definition.primaryKey.length ||
    !definition.primaryKey.every((column) => key.includes(column))
  ) {
    throw changedSince(definition, 'has another primary key');
  }
  const fields = (item.beforeImage.rows[0] ?? item.afterImage.rows[0])?.fields ?? [];
  const columns = fields.map(({ name }, index) => {
    const column = table.column(name);
    if (column !== undefined && !cellMeaning(column).startsWith(item.columnTypes[index] ?? '')) {
      throw changedSince(definition, `has another type for its column ${name}`);
    }
    return column && table.columns.includes(column) ? column : undefined;
  });
  // A renamed column looks like one dropped and one added, and its old values would be lost.
  const dropped = fields.find((_, index) => columns[index] === undefined);
  const added = table.columns.find((column) => !columns.includes(column));
  if (dropped && added && !force) {
    throw changedSince(definition, `has lost its column ${dropped.name} and gained ${added.name}`);
  }
  return columns;
}

function changedSince(table: QualifiedName, what: string): NeedsAttentionError {
  return new NeedsAttentionError(
    `${displayName(table)} ${what} since this branch wrote it, so nothing was undone.`,
    { table: displayName(table) },
  );
}
