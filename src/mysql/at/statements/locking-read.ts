import type { Reply } from '../../driver/call.js';
import { traitsOf } from '../../sql/expressions.js';
import type { LockingRead } from '../../sql/parse-selection.js';
import { refusal } from '../../sql/refusal.js';
import { excerpt, join, sql, type Sql } from '../../sql/text.js';
import { is, type Nodes } from '../../sql/tokens.js';
import { LockKeys } from '../lock-keys.js';
import { displayName, type Table } from '../tables/table.js';
import type { StatementRun } from './run.js';
import { qualifierOf } from './update-or-delete.js';

interface Source {
  readonly table: Table;
  readonly qualifier: string;
}

const AGGREGATES =
  /^(COUNT|SUM|AVG|MIN|MAX|OVER|GROUP_CONCAT|BIT_(AND|OR|XOR)|STD\w*|VAR\w+|JSON_\w+AGG)$/;

/** Runs SELECT ... FOR UPDATE, and gives the global locks that cover the rows it locked. */
export async function lockingRead(
  run: StatementRun,
  statement: LockingRead,
): Promise<{ reply: Reply; locks: LockKeys }> {
  const { storedFunctions } = run.request;
  if (traitsOf([...statement.from, ...statement.where], storedFunctions).volatile) {
    throw refusal(
      'the rows of a locking read whose conditions are not deterministic cannot be checked',
      'Select the keys first, and then lock the rows by key.',
    );
  }
  const sources = await findSources(run, statement);
  const locks = new LockKeys(run.environment.settings);
  const { volatile, calls } = traitsOf([...statement.columns, ...statement.order], storedFunctions);
  // Otherwise the result depends on every row that matches, so all of them are checked.
  const limited =
    statement.limit.length > 0 &&
    !statement.groups &&
    !volatile &&
    ![...calls].some((name) => AGGREGATES.test(name));

  const collectKeys = async (): Promise<void> => {
    for (const source of sources) {
      const { table } = source;
      for (const row of await run.read(keyQuery(run, statement, source, limited))) {
        const own = row.slice(-table.rowLength);
        if (!table.keyOf(own).includes(null)) locks.addRow(table, own);
      }
    }
  };
  // Rows that are locked go on matching, but under a LIMIT a newcomer can push one out.
  if (limited) await collectKeys();
  const reply = await run.send();
  await collectKeys();
  return { reply, locks };
}

/** No global transaction can write a table that has a problem, so its rows have no locks. */
async function findSources(run: StatementRun, statement: LockingRead): Promise<Source[]> {
  const sources: Source[] = [];
  for (const reference of statement.tables) {
    const name = await run.qualify(reference);
    const lock = is(statement.lock[1], 'UPDATE') ? 'FOR UPDATE' : 'LOCK IN SHARE MODE';
    const table = await run.tables.assume(name, lock);
    if (table.definition.isView) {
      throw refusal(`${displayName(name)} is a view`, 'Lock the rows of the table beneath it.');
    }
    if (!table.definition.problem) sources.push({ table, qualifier: qualifierOf(reference) });
  }
  return sources;
}

function keyQuery(
  run: StatementRun,
  statement: LockingRead,
  source: Source,
  limited: boolean,
): Sql {
  const own = (nodes: Nodes): Sql => excerpt(run.request.source, nodes);
  const { columns, from, where, order, limit, lock } = statement;
  const keys = source.table.selectList(source.qualifier, true);
  const filter = where.length > 0 ? sql`WHERE ${own(where)}` : '';
  // ORDER BY may name the user's columns, and they have a say in which index is read.
  const list = limited ? join([own(columns), keys], ', ') : keys;
  const cap = limited ? sql`${own(order)} ${own(limit)}` : run.limit;
  return sql`SELECT ${list} FROM ${own(from)} ${filter} ${cap} ${own(lock)}`;
}
