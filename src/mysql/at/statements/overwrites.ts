// What an upsert or a REPLACE could do to existing rows without its images showing it.
import type { Assignment } from '../../sql/clauses.js';
import { traitsOf } from '../../sql/expressions.js';
import type { Insert } from '../../sql/parse-insert.js';
import { refusal } from '../../sql/refusal.js';
import type { TableName } from '../../sql/table-references.js';
import { is, nameOf, type Nodes, walk } from '../../sql/tokens.js';
import type { Column } from '../tables/column.js';
import { displayName, type Table } from '../tables/table.js';
import { keyUpdateRefusal } from './images.js';
import type { Search } from './insert-search.js';
import type { StatementRun } from './run.js';

const NEW_COLUMN = /\bNEW[`"]?\s*\.\s*(?:`([^`]+)`|"([^"]+)"|([\w$\u0080-\uffff]+))/gi;

/** An overwritten row leaves no trace, so whatever could hide one is refused beforehand. */
export function refuseUnsafeOverwrite(statement: Insert, table: Table, search: Search): void {
  const shown = displayName(table.definition);
  if (search.blind) {
    throw refusal(
      `the value that it gives a unique key of ${shown} cannot be worked out beforehand`,
      'Give each unique column a value that fits it, or use SELECT ... FOR UPDATE and then INSERT or UPDATE.',
    );
  }
  const { generated, unfindable, rowCount } = search;
  if (!search.complete || !search.consecutive) throw unfindableRefusal(table);

  const { input } = statement;
  if (input.kind === 'select') {
    let limits = false as boolean;
    walk(input.query, (node) => (limits ||= is(node, 'LIMIT')));
    // The ids that a SELECT's rows get need not be consecutive, so only their unique values find
    // them, and a later row can overwrite those of an earlier one.
    const mayLoseRows = unfindable > 0 || (rowCount > 1 && changesUniqueValues(statement, table));
    if (limits || (generated > 0 && mayLoseRows)) {
      throw refusal(
        'the rows of this upsert or REPLACE from a SELECT cannot be known beforehand',
        'Select the rows first, and insert them with VALUES.',
      );
    }
  }
  if (rowCount > 1 && mixesKeys(statement, table)) throw keyUpdateRefusal(table);
  for (const { column: name, value } of statement.updates) {
    const column = table.column(name);
    if (column === undefined) continue;
    const keepsValue = namesOnly(value, column);
    if (!keepsValue && table.definition.primaryKey.includes(column)) throw keyUpdateRefusal(table);
    if (
      generated > 0 &&
      !column.autoIncrement &&
      traitsOf(value).sets.has('insert id') &&
      (rowCount > 1 || unfindable > 0)
    ) {
      throw unfindableRefusal(table);
    }
  }
}

/** A trigger that gives the new row another key makes it overwrite a row that nobody looked for. */
export async function refuseKeyTriggers(run: StatementRun, table: Table): Promise<void> {
  const { definition } = table;
  if (definition.triggers !== 'some') return;
  const keyed = definition.uniqueKeys.flat().flatMap(({ column }) => column ?? []);
  for (const body of await run.environment.catalog.triggersBeforeInsert(definition)) {
    const named = [...(body ?? '').matchAll(NEW_COLUMN)].map(([, ...name]) =>
      table.column(name.join('')),
    );
    const column = keyed.find((each) => !body || named.includes(each));
    if (column === undefined) continue;
    throw refusal(
      `a BEFORE INSERT trigger of ${displayName(definition)} may change its unique column ${column.name}`,
      'Use SELECT ... FOR UPDATE and then INSERT or UPDATE.',
    );
  }
}

/**
 * Whether a row that meets another on a unique key would give it only a part of its primary key.
 * If the statement inserted both, the result is a key that no search looks for.
 */
function mixesKeys({ updates, table: target }: Insert, table: Table): boolean {
  const { primaryKey, uniqueKeys } = table.definition;
  const taken = primaryKey.filter((part) =>
    updates.some(({ column, value }) => table.column(column) === part && isIncoming(value, target)),
  );
  return uniqueKeys.length > 1 && taken.length > 0 && taken.length < primaryKey.length;
}

function changesUniqueValues(statement: Insert, table: Table): boolean {
  const changed = unsteadyUpdates(statement, table, false).map(({ column }) =>
    table.column(column),
  );
  return (
    changed.length > 0 &&
    table.definition.uniqueKeys
      .flat()
      .some(
        ({ column }) => column !== undefined && (column.setOnUpdate || changed.includes(column)),
      )
  );
}

/** The assignments of an upsert that could change a value for a later row to bring back. */
export function unsteadyUpdates(
  { updates, table: target }: Insert,
  table: Table,
  eachMetItsOwn: boolean,
): Assignment[] {
  return updates.filter(({ column: name, value }) => {
    const column = table.column(name);
    if (column === undefined || !namesOnly(value, column)) return true;
    if (!isIncoming(value, target)) return false;
    // Rows that meet are equal in such a column, so it can only be spelled anew.
    const isInEveryKey = table.definition.uniqueKeys.every((key) =>
      key.some((part) => part.column === column && part.prefixLength === undefined),
    );
    return !(isInEveryKey && eachMetItsOwn);
  });
}

/** Whether a column that `namesOnly` accepts is the new row's, and not the stored row's. */
function isIncoming(value: Nodes, target: TableName): boolean {
  return (
    is(value[0], 'VALUES', 'VALUE') || (is(value[1], '.') && nameOf(value.at(-3)) !== target.name)
  );
}

/** True for `id`, `t.id`, `new.id`, `VALUES(id)` and `LAST_INSERT_ID(id)`. */
function namesOnly(value: Nodes, column: Column): boolean {
  const [first, second] = value;
  const isCall = value.length === 2 && is(first, 'VALUES', 'VALUE', 'LAST_INSERT_ID');
  const name = isCall && second?.kind === 'group' ? second.nodes : value;
  return (
    name.every((node, index) => (index % 2 === 0 ? nameOf(node) !== undefined : is(node, '.'))) &&
    nameOf(name.at(-1))?.toLowerCase() === column.name.toLowerCase()
  );
}

export function unfindableRefusal(table: Table): Error {
  return refusal(
    `the keys that it gives the new rows of ${displayName(table.definition)} cannot be known`,
    'Give every row a key that fits its column, or let AUTO_INCREMENT give them all theirs.',
  );
}
