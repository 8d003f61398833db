import { assert } from '../../../common/assert.js';
import { headerOf, type Reply } from '../../driver/call.js';
import type { Row } from '../../driver/link.js';
import { skip } from '../../sql/clauses.js';
import { traitsOf } from '../../sql/expressions.js';
import type { Delete, Update } from '../../sql/parse-selection.js';
import { NotUnderstood, refusal } from '../../sql/refusal.js';
import { qualifierOf, type TableReference } from '../../sql/table-references.js';
import { excerpt, excerptReadingNewest, join, sql, type Sql } from '../../sql/text.js';
import { is } from '../../sql/tokens.js';
import type { Effect } from '../journal.js';
import { columnReference, isAbsent } from '../tables/column.js';
import { lockByKey } from '../tables/read-rows.js';
import { matching, type Table } from '../tables/table.js';
import { refuseHiddenCascades } from './cascaded-updates.js';
import { Images, keyUpdateRefusal } from './images.js';
import { Retry, StaleDefinition, type StatementRun } from './run.js';
import { refuseAutoIsNull, sendNarrowed } from './session-modes.js';

interface Target {
  readonly table: Table;
  /** How the statement refers to the table, if it has several. */
  readonly qualifier: string | undefined;
  readonly rows: readonly Row[];
}

/**
 * Locks and reads the rows that the statement selects, and then runs the user's own text. If the
 * server's counts show that it reached any other row, it is run again, narrowed to the locked keys.
 */
export async function updateOrDelete(
  run: StatementRun,
  statement: Update | Delete,
): Promise<{ reply: Reply; effect: Effect }> {
  const { from, where, order } = statement;
  const { volatile } = traitsOf([...from, ...where, ...order], run.request.storedFunctions);
  if (volatile && statement.joins) {
    throw refusal(
      'a join whose conditions are not deterministic may pick other rows each time',
      'Select the keys first, and then change the rows by key.',
    );
  }

  const images = new Images(run);
  const targets: Target[] = [];
  for (const reference of await findTargets(run, statement)) {
    const target = await lockTarget(run, statement, reference);
    images.watch(target.table, target.rows);
    targets.push(target);
  }
  const countsMislead =
    statement.kind === 'delete' && (await watchCascades(images, statement, targets));

  // Under a LIMIT, the second attempt tries the order in which a write usually meets its rows.
  const narrowed = volatile || countsMislead || run.misses > (statement.limit.length > 0 ? 1 : 0);
  const reply = await (narrowed
    ? sendNarrowed(run, narrow(run, statement, targets, volatile))
    : run.send());
  const mayStopShort = narrowed && run.misses === 0 && limitSkipsRows(statement);
  if (mayStopShort && headerOf(reply).warningStatus > 0) throw new Retry();
  const effect = await images.compare();

  let changedTargets = 0;
  for (const [table, changes] of effect.changes) {
    const selected = identitiesOf(table, targets);
    for (const { before, after } of changes) {
      if (statement.kind === 'update' && after === undefined) throw keyUpdateRefusal(table);
      if (
        (statement.kind === 'update' || !after) &&
        before &&
        selected.has(table.identify(before))
      ) {
        changedTargets++;
      }
    }
  }
  if (!narrowed && !countsAgree(reply, statement, changedTargets, effect.rows)) throw new Retry();
  for (const [index, { table }] of targets.entries()) {
    const isRepeated = targets.findIndex((target) => target.table === table) < index;
    if (isRepeated && statement.kind === 'update') {
      await refuseHiddenCascades(run, table, statement.assignments);
    }
  }
  return { reply, effect };
}

/** A row that IGNORE passes over need not count, so the statement can reach past its LIMIT. */
function limitSkipsRows({ head, limit }: Update | Delete): boolean {
  const modifiers = skip(head.slice(1), 'LOW_PRIORITY', 'QUICK');
  return limit.length > 0 && is(modifiers[0], 'IGNORE');
}

function countsAgree(
  reply: Reply,
  statement: Update | Delete,
  changed: number,
  locked: number,
): boolean {
  const { affectedRows, info } = headerOf(reply);
  if (statement.kind === 'delete') return affectedRows === changed;
  // "Rows matched: 2  Changed: 1  Warnings: 0", in the server's language.
  const [matchedThere, changedThere] = (info.match(/\d+/g) ?? []).map(Number);
  return changedThere === changed && matchedThere !== undefined && matchedThere <= locked;
}

function identitiesOf(table: Table, targets: readonly Target[]): Set<string> {
  const rows = targets.filter((target) => target.table === table).flatMap((target) => target.rows);
  return new Set(rows.map((row) => table.identify(row)));
}

/** True if a cascade could reach a selected row, which the server would then not count. */
async function watchCascades(
  images: Images,
  { limit }: Delete,
  targets: readonly Target[],
): Promise<boolean> {
  let cascades = targets.length > 1;
  for (const target of targets) {
    for (const [table, deleted] of await images.watchCascades(target.table, target.rows)) {
      cascades = true;
      if (
        limit.length > 0 &&
        [...identitiesOf(table, targets)].some((identity) => deleted.has(identity))
      ) {
        throw refusal(
          'a LIMIT cannot be counted when the rows cascade to each other',
          'Delete them by key.',
        );
      }
    }
  }
  return cascades && targets.some(({ table }) => table.definition.foreignKeys.length > 0);
}

async function findTargets(
  run: StatementRun,
  statement: Update | Delete,
): Promise<Set<TableReference>> {
  const { tables } = statement;
  if (!statement.joins && tables.length === 1) return new Set(tables);

  const targets = new Set<TableReference | undefined>();
  if (statement.kind === 'delete') {
    for (const name of statement.targets) targets.add(referenceNamed(tables, name));
  } else {
    for (const { qualifier, column } of statement.assignments) {
      targets.add(
        qualifier.length > 0
          ? referenceNamed(tables, qualifier)
          : await ownerOf(run, tables, column),
      );
    }
  }
  if (targets.size === 0 || targets.has(undefined))
    throw new NotUnderstood('which table it changes');
  return targets as Set<TableReference>;
}

/** Where names differ only in case, the server is one that tells them apart. */
function referenceNamed(
  tables: readonly TableReference[],
  dotted: readonly string[],
): TableReference | undefined {
  const [name = '', schema] = dotted.toReversed();
  const find = (fold: (text: string) => string): TableReference | undefined => {
    const named = tables.filter((table) => fold(table.alias ?? table.name) === fold(name));
    const inSchema = named.find((table) => fold(table.schema ?? '') === fold(schema ?? ''));
    return inSchema ?? named.find((table) => schema === undefined || table.schema === undefined);
  };
  return find((text) => text) ?? find((text) => text.toLowerCase());
}

async function ownerOf(
  run: StatementRun,
  tables: readonly TableReference[],
  column: string,
): Promise<TableReference | undefined> {
  const owners: TableReference[] = [];
  for (const reference of tables) {
    const table = await run.tables.open(await run.qualify(reference), 'LOCK IN SHARE MODE');
    if (table.column(column) !== undefined) owners.push(reference);
  }
  return owners.length === 1 ? owners[0] : undefined;
}

async function lockTarget(
  run: StatementRun,
  statement: Update | Delete,
  reference: TableReference,
): Promise<Target> {
  const table = await run.writable(
    await run.qualify(reference),
    run.isFirstAttempt && !statement.joins,
  );
  await refuseAutoIsNull(run, table, statement.where);
  const { source } = run.request;
  const { from, where, order, limit } = statement;
  const filter = where.length > 0 ? sql`WHERE ${excerptReadingNewest(source, where)}` : '';
  const rest = sql`FROM ${excerptReadingNewest(source, from)} ${filter}`;

  if (!statement.joins) {
    const keys = table.definition.primaryKey.map((column) => columnReference(column)).join(', ');
    const byKey = run.misses === 0 ? '' : `${order.length > 0 ? ',' : 'ORDER BY'} ${keys}`;
    const cap =
      limit.length > 0 && !(run.misses > 0 && limitSkipsRows(statement))
        ? join([excerptReadingNewest(source, order), byKey, excerpt(source, limit)])
        : run.limit;
    const rows = await run.read(sql`SELECT ${table.selectList()} ${rest} ${cap} FOR UPDATE`);
    if (!(await run.tables.confirm('use'))) throw new StaleDefinition();
    return { table, qualifier: undefined, rows };
  }
  // A join can give one row many times, and an outer join can give NULLs in place of one.
  const qualifier = qualifierOf(reference);
  const keys = await run.read(
    sql`SELECT DISTINCT ${table.selectList(qualifier, true)} ${rest} ${run.limit} FOR UPDATE`,
  );
  const present = keys.filter((row) => !table.keyOf(row).includes(null));
  const rows = await lockByKey(run.read, table, present);
  assert(rows.length === present.length, 'each row that a join has locked is found by its key');
  return { table, qualifier, rows };
}

/** A volatile condition has had its one evaluation, so the keys take its place. */
function narrow(
  run: StatementRun,
  statement: Update | Delete,
  targets: readonly Target[],
  volatile: boolean,
): Sql {
  const { source } = run.request;
  const conditions = targets.map(({ table, qualifier, rows }) => {
    const { primaryKey } = table.definition;
    const keys = matching(
      primaryKey,
      rows.map((row) => table.keyOf(row)),
      qualifier,
    );
    const absent = primaryKey
      .slice(0, 1)
      .map((column) => isAbsent(columnReference(column, qualifier)));
    return statement.joins ? `(${[keys, ...absent].join(' OR ')})` : keys;
  });
  const { head, where, order, limit } = statement;
  const own = where.length > 0 && !volatile ? [sql`(${excerpt(source, where)})`] : [];
  const filter = join([...own, ...conditions], ' AND ');
  return sql`${excerpt(source, head)} WHERE ${filter} ${excerpt(source, [...order, ...limit])}`;
}
