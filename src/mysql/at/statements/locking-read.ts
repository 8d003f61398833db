import type { Reply } from '../../driver/call.js';
import type { Row } from '../../driver/link.js';
import { aggregates, traitsOf } from '../../sql/expressions.js';
import type { LockingRead } from '../../sql/parse-selection.js';
import { refusal } from '../../sql/refusal.js';
import { qualifierOf } from '../../sql/table-references.js';
import { excerpt, join, sql, type Sql, type SqlPart } from '../../sql/text.js';
import { is, type Nodes } from '../../sql/tokens.js';
import { LockKeys } from '../lock-keys.js';
import { isConflict } from '../lock-queue.js';
import { batches, displayName, matching, type Table } from '../tables/table.js';
import { Retry, type StatementRun } from './run.js';
import { refuseAutoIsNull } from './session-modes.js';

interface Source {
  readonly table: Table;
  readonly qualifier: string;
}

/** After this many rounds of finding more rows to skip, the read waits for those that are left. */
const MAX_SKIP_ROUNDS = 100;
/** After newcomers have spoilt this many attempts, a read with a LIMIT checks every row that matches. */
const MAX_LIMITED_ATTEMPTS = 2;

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
  const output = traitsOf([...statement.columns, ...statement.order], storedFunctions);
  // Otherwise the result depends on every row that matches, so all of them are checked.
  const limited =
    statement.limit.length > 0 &&
    run.misses < MAX_LIMITED_ATTEMPTS &&
    !statement.groups &&
    !output.volatile &&
    !aggregates(output);

  /** Conditions that leave out the rows that SKIP LOCKED passes over. */
  const skipped: string[] = [];
  const find = async (source: Source): Promise<Row[]> => {
    const { table } = source;
    const rows = await run.read(keyQuery(run, statement, source, limited, skipped));
    return rows
      .map((row) => row.slice(-table.rowLength))
      .filter((row) => !table.keyOf(row).includes(null));
  };
  const collectKeys = async (): Promise<void> => {
    for (const source of sources) {
      for (const row of await find(source)) locks.addRow(source.table, row);
    }
  };

  // Under a LIMIT, the rows that take the place of skipped ones may be locked too.
  for (let round = 0; statement.onLocked === 'skip' && round < MAX_SKIP_ROUNDS; round++) {
    const known = skipped.length;
    for (const source of sources) {
      const { table, qualifier } = source;
      const held = await heldAmong(run, table, await find(source));
      if (held.length === 0) continue;
      const keys = held.map((row) => table.keyOf(row));
      // For IS NOT TRUE, MySQL 8.0.15 would drop the unmatched rows of an outer join.
      skipped.push(`IF(${matching(table.definition.primaryKey, keys, qualifier)}, FALSE, TRUE)`);
    }
    if (skipped.length === known) break;
  }
  // Rows that are locked go on matching, but under a LIMIT a newcomer can push one out. So the
  // read's rows are known only if the same ones are found before it and after it.
  if (limited) await collectKeys();
  const foundBefore = locks.size;
  const reply = await run.send(skipped.length > 0 ? without(run, statement, skipped) : undefined);
  await collectKeys();
  if (limited && locks.size > foundBefore) throw new Retry();
  return { reply, locks };
}

/** The rows whose global locks other transactions hold. A conflict names only one, so it halves. */
async function heldAmong(
  run: StatementRun,
  table: Table,
  rows: readonly Row[],
): Promise<readonly Row[]> {
  const locks = new LockKeys(run.environment.settings);
  for (const row of rows) locks.addRow(table, row);
  try {
    await run.local.checkFree(locks, 0);
    return [];
  } catch (error) {
    if (!isConflict(error)) throw error;
  }
  if (rows.length === 1) return rows;
  const halves = [...batches(rows, Math.ceil(rows.length / 2))];
  return (await Promise.all(halves.map((half) => heldAmong(run, table, half)))).flat();
}

/** The user's statement with more conditions. */
function without(run: StatementRun, statement: LockingRead, skipped: readonly string[]): Sql {
  const { source, nodes } = run.request;
  const after = (clause: Nodes): number => nodes.findIndex((node) => node === clause.at(-1)) + 1;
  const head = nodes.slice(0, after(statement.from));
  const tail = nodes.slice(Math.max(head.length, after(statement.where)));
  return join([excerpt(source, head), filterOf(source, statement, skipped), excerpt(source, tail)]);
}

function filterOf(source: Sql, { where }: LockingRead, skipped: readonly string[]): SqlPart {
  const own = where.length > 0 ? [sql`(${excerpt(source, where)})`] : [];
  const conditions = [...own, ...skipped];
  return conditions.length > 0 ? sql`WHERE ${join(conditions, ' AND ')}` : '';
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
    await refuseAutoIsNull(run, table, statement.where);
    if (!table.definition.problem) sources.push({ table, qualifier: qualifierOf(reference) });
  }
  return sources;
}

function keyQuery(
  run: StatementRun,
  statement: LockingRead,
  source: Source,
  limited: boolean,
  skipped: readonly string[],
): Sql {
  const own = (nodes: Nodes): Sql => excerpt(run.request.source, nodes);
  const { columns, from, order, limit, lock } = statement;
  const keys = source.table.selectList(source.qualifier, true);
  const filter = filterOf(run.request.source, statement, skipped);
  // ORDER BY may name the user's columns, and they have a say in which index is read.
  const list = limited ? join([own(columns), keys], ', ') : keys;
  const cap = limited ? sql`${own(order)} ${own(limit)}` : run.limit;
  return sql`SELECT ${list} FROM ${own(from)} ${filter} ${cap} ${own(lock)}`;
}
