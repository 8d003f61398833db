// Works out, before an INSERT runs, what it will put in the columns of unique keys.
import { required } from '../../../common/assert.js';
import { headerOf } from '../../driver/call.js';
import type { Cell, Row } from '../../driver/link.js';
import { aggregates, dependsOnOrder, traitsOf } from '../../sql/expressions.js';
import type { Insert } from '../../sql/parse-insert.js';
import { NotUnderstood, refusal } from '../../sql/refusal.js';
import {
  excerptReadingNewest,
  join,
  lockingQuery,
  sql,
  type Sql,
  type SqlPart,
  withTypeMarks,
} from '../../sql/text.js';
import { is, type Node, type Nodes } from '../../sql/tokens.js';
import { type Column, literal } from '../tables/column.js';
import { batches, type Table } from '../tables/table.js';
import { castForColumn, type KeyValue, plainValue, storedValue, valueOfNull } from './key-casts.js';
import type { StatementRun } from './run.js';

export interface KeyValues {
  /** For each row, a value for each column that was asked for. */
  readonly rows: readonly (readonly KeyValue[])[];
  /** Expressions that have had their one evaluation, with the text that takes their place. */
  readonly pinned: ReadonlyMap<Node, string>;
  /** Whether a value rests on a bound one that the server may type otherwise in the statement. */
  readonly looselyBound: boolean;
  /** For a SELECT whose rows may change although they are locked: whether it still gives these. */
  readonly stillHold?: () => Promise<boolean>;
}

/** Working out a value may have cut or changed it, which in the statement itself may be an error. */
export class LossyValue extends Error {}

/** MySQL's warnings about old syntax and character sets, which say nothing of a value. */
const DEPRECATIONS = [1287, 1681, 3719, 3778];

/** A value that only the server can work out. */
interface Question {
  readonly column: Column;
  readonly expression: SqlPart;
  answer(value: KeyValue): void;
}

export async function findKeyValues(
  run: StatementRun,
  statement: Insert,
  table: Table,
  columns: readonly Column[],
): Promise<KeyValues> {
  const given =
    statement.columns?.map((name) => table.column(name)) ??
    table.definition.declared.filter((column) => !column.invisible);
  // The server ignores a value that is given for a generated column.
  const positions = columns.map((column) => (column.generated ? -1 : given.indexOf(column)));
  const defaults = await findDefaults(run, columns, positions, statement);
  const { input } = statement;
  if (input.kind === 'values') {
    return fromValues(run, input.rows, columns, positions, defaults, statement.onDuplicate);
  }

  const select = (): Promise<Row[]> =>
    fromSelect(run, input.query, given.length, columns, positions);
  const rows = await select();
  const toValue = (row: Row, column: Column, index: number): KeyValue =>
    positions[index] === -1
      ? required(defaults[index], 'a default')
      : storedValue(column, row[index] ?? null);
  return {
    rows: rows.map((row) => columns.map((column, index) => toValue(row, column, index))),
    pinned: new Map(),
    looselyBound: run.request.source.values.length > 0,
    stillHold: onlyGainsRows(input.query)
      ? undefined
      : async () => includesAll(await select(), rows),
  };
}

/** Under READ COMMITTED, locks do not keep new rows out. In any other query those can change a row. */
function onlyGainsRows(query: Nodes): boolean {
  const traits = traitsOf(query);
  const relatesRows = query.some((node) => is(node, 'LEFT', 'RIGHT', 'GROUP', 'EXCEPT'));
  return !traits.drifts && !aggregates(traits) && !relatesRows;
}

function includesAll(rows: readonly Row[], wanted: readonly Row[]): boolean {
  const counts = new Map<string, number>();
  const add = (row: Row, amount: number): number => {
    const key = JSON.stringify(row);
    const count = (counts.get(key) ?? 0) + amount;
    counts.set(key, count);
    return count;
  };
  for (const row of rows) add(row, 1);
  return wanted.every((row) => add(row, -1) >= 0);
}

function usesDefault(nodes: Nodes | undefined): nodes is undefined {
  return nodes === undefined || (nodes.length === 1 && is(nodes[0], 'DEFAULT'));
}

async function findDefaults(
  run: StatementRun,
  columns: readonly Column[],
  positions: readonly number[],
  { input }: Insert,
): Promise<KeyValue[]> {
  const questions: Question[] = [];
  const defaults = columns.map((column, index): KeyValue => {
    const position = positions[index] ?? -1;
    if (column.autoIncrement) return 'generated';
    if (typeof column.default === 'string') return column.default;
    if (column.default.sql === 'NULL') return valueOfNull(column);
    if (
      position === -1 ||
      (input.kind === 'values' && input.rows.some((row) => usesDefault(row[position])))
    ) {
      const answer = (value: KeyValue): void => void (defaults[index] = value);
      questions.push({ column, expression: column.default.sql, answer });
    }
    return 'unknown';
  });
  await ask(run, questions);
  return defaults;
}

async function fromValues(
  run: StatementRun,
  input: readonly (readonly Nodes[])[],
  columns: readonly Column[],
  positions: readonly number[],
  defaults: readonly KeyValue[],
  onDuplicate: Insert['onDuplicate'],
): Promise<KeyValues> {
  const { source, storedFunctions } = run.request;
  // The assignments of an upsert come too late for its first row, but not for its others.
  const { traits: all } = run.request;
  const whole = input.length === 1 && all.sets.size > 0 ? traitsOf(input.flat(2)) : all;
  const questions: Question[] = [];
  const toPin: Question[] = [];
  const pinned = new Map<Node, string>();
  let looselyBound = false;

  const rows = input.map((row) => {
    const values = columns.map((column, index): KeyValue => {
      const nodes = row[positions[index] ?? -1];
      const spelled = nodes !== undefined;
      if (usesDefault(nodes)) {
        // DEFAULT spelled out is a zero, which NO_AUTO_VALUE_ON_ZERO stores. A plain INSERT meets
        // no row, so it is spared the question: it is refused if its row cannot be found.
        if (column.autoIncrement && spelled && onDuplicate !== 'fail') {
          questions.push({ column, expression: '0', answer: (value) => (values[index] = value) });
        }
        return required(defaults[index], 'a default');
      }
      const plain = plainValue(column, nodes, source.values);
      if (plain !== undefined) return plain;
      const traits = traitsOf(nodes, storedFunctions);
      if (dependsOnOrder(traits, whole)) return 'unknown';

      const pins = traits.volatile || traits.drifts;
      const answer = (value: KeyValue): void => {
        values[index] = value;
        if (!pins) return;
        if (value === 'unknown') throw new NotUnderstood(`the value for ${column.name}`);
        // MySQL gives no warning when it puts ? for a character that the column cannot hold.
        if (column.kind === 'text' && typeof value === 'object' && value.cell?.includes('?')) {
          throw new LossyValue();
        }
        const text = typeof value === 'string' ? 'NULL' : literal(column, value.cell);
        nodes.forEach((node, at) => pinned.set(node, at === 0 ? text : ''));
      };
      const expression = excerptReadingNewest(source, nodes);
      if (pins) toPin.push({ column, expression: warningOfText(column, expression), answer });
      else questions.push({ column, expression, answer });
      looselyBound ||= !pins && isLooselyBound(column, expression);
      return 'unknown';
    });
    return values;
  });
  await ask(run, questions);
  await ask(run, toPin, evaluateWithoutLoss);
  return { rows, pinned, looselyBound };
}

/** A value that stands alone takes the type of its column, but a Date keeps its own. */
function isLooselyBound({ kind }: Column, { text, values }: Sql): boolean {
  if (text !== '?') return values.length > 0;
  return values[0] instanceof Date && kind !== 'printed' && kind !== 'timestamp';
}

async function ask(
  run: StatementRun,
  questions: readonly Question[],
  read = evaluate,
): Promise<void> {
  const answerable = questions.flatMap((question) => {
    const cast = castForColumn(question.column, question.expression);
    return cast === undefined ? [] : [{ question, cast }];
  });
  for (const batch of batches(answerable)) {
    const cells = await read(
      run,
      batch.map(({ cast }) => cast),
    );
    batch.forEach(({ question }, index) => {
      const cell: Cell = cells[index] ?? null;
      question.answer(storedValue(question.column, cell));
    });
  }
}

async function evaluate(run: StatementRun, expressions: readonly SqlPart[]): Promise<Row> {
  return (await run.read(sql`SELECT ${join(expressions, ', ')} LIMIT 1`))[0] ?? [];
}

/** A pinned value would hide from strict mode that it was cut. Only INTO tells of warnings. */
async function evaluateWithoutLoss(
  run: StatementRun,
  expressions: readonly SqlPart[],
): Promise<Row> {
  const names = expressions.map((_, index) => `@quorate_key_${index}`);
  const query = sql`SELECT ${join(expressions, ', ')} LIMIT 1 INTO ${names.join(', ')}`;
  const reply = await run.link.send(withTypeMarks(query), { timeout: run.request.options.timeout });
  const warnings = headerOf(reply).warningStatus > 0 ? await run.link.read('SHOW WARNINGS') : [];
  if (warnings.some(([level, code]) => level !== 'Note' && !DEPRECATIONS.includes(Number(code)))) {
    throw new LossyValue();
  }
  return evaluate(run, names);
}

/** MySQL casts '4x' to a decimal without a warning, but gives one in arithmetic. */
function warningOfText({ kind }: Column, value: SqlPart): SqlPart {
  if (kind !== 'integer' && kind !== 'decimal') return value;
  return sql`SELECT IF(v * 0e0 = 0, v, v) FROM (SELECT (${value}) AS v LIMIT 1) AS quorate_value`;
}

async function fromSelect(
  run: StatementRun,
  query: Nodes,
  width: number,
  columns: readonly Column[],
  positions: readonly number[],
): Promise<Row[]> {
  const { source, storedFunctions } = run.request;
  const traits = traitsOf(query, storedFunctions);
  if (traits.volatile || dependsOnOrder(traits, run.request.traits)) {
    throw refusal(
      'the keys of an INSERT ... SELECT that is not deterministic cannot be known',
      'Select the rows first, and insert them with VALUES.',
    );
  }
  const names = Array.from({ length: width }, (_, position) => `c${position}`);
  const casts = columns.map((column, index) => {
    const name = names[positions[index] ?? -1];
    return (name === undefined ? undefined : castForColumn(column, name)) ?? "''";
  });
  const named = sql`quorate_rows (${names.join(', ')}) AS (${lockingQuery(source, query)})`;
  return run.read(sql`WITH ${named} SELECT ${join(casts, ', ')} FROM quorate_rows ${run.limit}`);
}
