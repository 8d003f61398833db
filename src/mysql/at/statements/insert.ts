import { headerOf, type Reply } from '../../driver/call.js';
import type { Row } from '../../driver/link.js';
import type { Insert } from '../../sql/parse-insert.js';
import { NotUnderstood } from '../../sql/refusal.js';
import { quoteName, rewrite } from '../../sql/text.js';
import type { Effect } from '../journal.js';
import { byIdentity, lockByKey, type Read } from '../tables/read-rows.js';
import { batches, matching, type Table } from '../tables/table.js';
import { refuseHiddenCascades } from './cascaded-updates.js';
import { confirmOverwrite } from './confirm-overwrite.js';
import { Images, keyUpdateRefusal } from './images.js';
import { type Condition, planSearch, type Search } from './insert-search.js';
import { findKeyValues, type KeyValues, LossyValue } from './key-values.js';
import {
  refuseKeyTriggers,
  refuseUnsafeOverwrite,
  unfindableRefusal,
  unsteadyUpdates,
} from './overwrites.js';
import { isAboutText, Retry, type StatementRun } from './run.js';

/**
 * Runs INSERT or REPLACE. The rows that share a unique value with the new ones are read before and
 * after, and those that are there only afterwards are the statement's own.
 */
export async function insert(
  run: StatementRun,
  statement: Insert,
): Promise<{ reply: Reply; effect: Effect }> {
  const table = await run.writable(await run.qualify(statement.table));
  const { onDuplicate, input } = statement;
  const overwrites = onDuplicate === 'update' || onDuplicate === 'replace';
  if (input.kind === 'values') run.checkRowCount(run.journal.rows + input.rows.length);
  const { values, search } = await plan(run, statement, table).catch((error: unknown) =>
    explainFailedPlan(run, error),
  );
  if (overwrites) {
    refuseUnsafeOverwrite(statement, table, search);
    await refuseKeyTriggers(run, table);
  }

  const images = new Images(run);
  // If a plain INSERT succeeds, no row had its keys. But a SELECT may give other keys than it gave
  // us, and the observer that would notice cannot see this transaction's rows.
  const mayMeetRows =
    onDuplicate !== 'fail' ||
    !search.exact ||
    table.definition.triggers !== 'none' ||
    (input.kind === 'select' && run.journal.mayHaveWritten(table));
  const existing = mayMeetRows ? await lockExisting(run, table, search) : [];
  images.watch(table, existing);
  if (onDuplicate === 'replace') await images.watchCascades(table, existing);

  const { source, nodes } = run.request;
  const { pinned, looselyBound } = values;
  const reply = await run.send(
    pinned.size > 0 ? rewrite(source, nodes, (node) => pinned.get(node)) : undefined,
  );

  // Only now, so that a value that the server rejects gets the server's own error.
  if (!search.complete && headerOf(reply).affectedRows > 0) throw unfindableRefusal(table);
  const range = await generatedRange(run, statement, table, search, existing, reply);
  const conditions = [...search.conditions, ...range];
  const found = await lock(run, table, conditions);
  const added = found.filter((row) => !images.has(table, row));
  const effect = await images.compare({ table, rows: added });

  const { affectedRows, info } = headerOf(reply);
  if (overwrites) {
    // "Records: 3  Duplicates: 1  Warnings: 0" shows whether the SELECT gave as many rows as before.
    if (input.kind === 'select' && Number(/\d+/.exec(info)?.[0]) !== search.rowCount)
      throw new Retry();
    if ((await values.stillHold?.()) === false) throw new Retry();
  } else if (added.length !== affectedRows) {
    throw added.length < affectedRows && (input.kind === 'values' || run.misses > 0)
      ? unfindableRefusal(table)
      : new Retry();
  }
  if (overwrites || input.kind === 'select') {
    await confirmNoRowWasMissed(run, table, conditions, images);
  }
  // The server has written rows, and none is where its keys were worked out to be.
  if (affectedRows > 0 && existing.length + found.length === 0) throw unfindableRefusal(table);
  const changes = effect.changes.get(table) ?? [];
  if (onDuplicate === 'update' && changes.some(({ after }) => !after)) {
    throw keyUpdateRefusal(table);
  }
  if (overwrites) {
    const overwrite = { search, looselyBound, existing, found, changes, affectedRows };
    confirmOverwrite(statement, table, overwrite);
  }
  if (onDuplicate === 'update' && search.rowCount > 1 && existing.length > 0) {
    const eachMetItsOwn = search.exact && found.length === search.rowCount;
    await refuseHiddenCascades(run, table, unsteadyUpdates(statement, table, eachMetItsOwn));
  }
  return { reply, effect };
}

/** A plain INSERT usually needs only its primary key, and no query to learn it. */
async function plan(
  run: StatementRun,
  statement: Insert,
  table: Table,
): Promise<{ values: KeyValues; search: Search }> {
  const { uniqueKeys, declared } = table.definition;
  const planWith = async (keys: typeof uniqueKeys): ReturnType<typeof plan> => {
    const keyed = new Set(keys.flat().map(({ column }) => column));
    const columns = declared.filter((column) => keyed.has(column) || column.autoIncrement);
    const values = await findKeyValues(run, statement, table, columns);
    return { values, search: planSearch(keys, columns, values.rows) };
  };
  if (statement.onDuplicate === 'fail' && statement.input.kind === 'values') {
    const planned = await planWith(uniqueKeys.slice(0, 1));
    const { exact, complete } = planned.search;
    // A pinned value has had its one evaluation.
    if ((exact && complete) || planned.values.pinned.size > 0) return planned;
  }
  return planWith(uniqueKeys);
}

/** The statement is tried for the sake of its own error. Whatever it does is taken back. */
async function explainFailedPlan(run: StatementRun, error: unknown): Promise<never> {
  if (!isAboutText(error) && !(error instanceof LossyValue)) throw error;
  await run.send();
  throw new NotUnderstood('a value for a key column');
}

/**
 * A locking read of keys that are absent takes gap locks, on which two upserts deadlock. So the
 * first attempt locks only the rows that an observer finds, and afterwards makes sure that it
 * missed none. An observer cannot see what this transaction has written.
 */
async function lockExisting(run: StatementRun, table: Table, search: Search): Promise<Row[]> {
  if (run.misses > 0 || run.journal.mayHaveWritten(table))
    return lock(run, table, search.conditions);
  return lockByKey(run.read, table, await observeKeys(run, table, search.conditions));
}

function lock(run: StatementRun, table: Table, conditions: readonly Condition[]): Promise<Row[]> {
  return select(run, table, conditions, (from) =>
    run.read(`SELECT ${table.selectList()} ${from} FOR UPDATE`),
  );
}

function observeKeys(
  run: StatementRun,
  table: Table,
  conditions: readonly Condition[],
): Promise<Row[]> {
  const keys = table.selectList(undefined, true);
  return select(run, table, conditions, (from) => run.observe(`SELECT ${keys} ${from}`));
}

async function select(
  run: StatementRun,
  table: Table,
  conditions: readonly Condition[],
  read: Read,
): Promise<Row[]> {
  const found = new Map<string, Row>();
  for (const { where, indexName } of conditions) {
    const hint = indexName === undefined ? '' : `FORCE INDEX (${quoteName(indexName)})`;
    const rows = await read(`FROM ${table.sqlName} ${hint} WHERE ${where} ${run.limit}`);
    for (const [identity, row] of byIdentity(table, rows)) found.set(identity, row);
    run.checkRowCount(found.size);
  }
  return [...found.values()];
}

/** Conditions for the auto-increment values that the statement took, which are consecutive. */
async function generatedRange(
  run: StatementRun,
  { onDuplicate, input }: Insert,
  table: Table,
  { generated, unfindable, rowCount, consecutive }: Search,
  existing: readonly Row[],
  reply: Reply,
): Promise<Condition[]> {
  const column = table.columns.find(({ autoIncrement }) => autoIncrement);
  const { insertId, affectedRows } = headerOf(reply);
  const first = BigInt.asUintN(64, BigInt(insertId));
  // A later row of an upsert can change the unique values of an earlier one.
  const needed =
    unfindable > 0 || (onDuplicate === 'update' && rowCount > 1 && input.kind === 'values');

  if (column === undefined || !needed || !consecutive || first === 0n) return [];
  // If an upsert inserts nothing, insertId is that of a row that it updated.
  if (existing.some((row) => table.cell(row, column) === first.toString())) return [];

  const length = Math.min(generated, affectedRows);
  const [[step] = []] =
    length > 1 ? await run.read('SELECT @@auto_increment_increment LIMIT 1') : [];
  const ids = Array.from({ length }, (_, index) => [
    String(first + BigInt(index) * BigInt(step ?? 1)),
  ]);
  const indexName = table.definition.uniqueKeys.find(([part]) => part?.column === column)?.[0]
    ?.indexName;
  return [...batches(ids)].map((batch) => ({ where: matching([column], batch), indexName }));
}

/**
 * The server's counts cannot tell a new row from one that was overwritten with the same values.
 * Another connection can: it sees the rows as they were, and our locks keep them so.
 */
async function confirmNoRowWasMissed(
  run: StatementRun,
  table: Table,
  conditions: readonly Condition[],
  images: Images,
): Promise<void> {
  const committed = await observeKeys(run, table, conditions);
  if (committed.some((row) => !images.has(table, row) && !run.journal.hasChanged(table, row)))
    throw new Retry();
}
