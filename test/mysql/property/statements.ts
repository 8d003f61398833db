// The forms of statement that are generated. Unless a statement is marked unpredictable, its
// outcome does not depend on the server's plan, which can differ between the twins.
import { NULL, type Value, valueOf } from './column-types.js';
import { Draft, type Setting, type Statement } from './draft.js';
import { type Column, counterOf, generateRow, names, type Table, writable } from './schema.js';

type Form = (draft: Draft, table: Table) => string;

const isUnique = (table: Table, column: Column) =>
  table.uniqueKeys.some(({ columns }) => columns.includes(column));
const assignable = (table: Table) =>
  writable(table).filter((c) => !table.primaryKey.columns.includes(c) && c.role !== 'counter');

/** New rows, of which some share a key with an old one. */
function newRows(draft: Draft, table: Table, count: number, collisions: number) {
  const { random, setting } = draft;
  const counter = counterOf(table);
  const generates = random.chance(0.6);
  return Array.from({ length: count }, (_, index) => {
    const row = generateRow(random, table, setting.rows);
    const old = setting.rows.get(table)!;
    for (const { columns } of [table.primaryKey, ...table.uniqueKeys]) {
      const [first] = columns as [Column];
      const unused = first.type.values.filter((v) => old.every((each) => each.get(first) !== v));
      const isOwn = table.references.every((reference) => !reference.columns.includes(first));
      if (unused.length > 0 && isOwn && random.chance(0.9)) row.set(first, random.pick(unused));
    }
    if (counter && generates !== random.chance(0.05)) row.set(counter, NULL);
    else if (counter && random.chance(0.15)) {
      row.set(counter, valueOf(setting.counterFloor + 20 * index + random.between(1, 20)));
    }
    if (random.chance(collisions)) {
      const twin = random.pick(old);
      const { columns } = random.pick([table.primaryKey, ...table.uniqueKeys]);
      for (const column of columns) row.set(column, twin.get(column) ?? NULL);
    }
    return row;
  });
}

function insertedColumns({ random }: Draft, table: Table): Column[] {
  const columns = writable(table).filter(({ optional }) => !optional || random.chance(0.7));
  if (columns.length === 0) return writable(table);
  return random.chance(0.3) ? columns.reverse() : columns;
}

function inserted(draft: Draft, column: Column, value: Value | undefined): string {
  const { random } = draft;
  if (column.role === 'generated' || (column.optional && random.chance(0.06))) return 'DEFAULT';
  if (['integer', 'text'].includes(column.type.family) && random.chance(0.01)) {
    draft.unpredictable = true;
    return column.type.family === 'text' ? 'LEFT(UUID(), 4)' : 'FLOOR(1 + RAND() * 12)';
  }
  const text = draft.value(value!);
  if (random.chance(0.94)) return text;
  return random.pick([`(${text})`, `(SELECT ${text})`, `COALESCE(NULL, ${text})`]);
}

function valuesClause(draft: Draft, table: Table, count: number, collisions: number): string {
  const { random } = draft;
  const listed = random.chance(0.85);
  const columns = listed
    ? insertedColumns(draft, table)
    : table.columns.filter(({ role }) => role !== 'invisible');
  const head = listed ? `(${columns.map((c) => draft.columnName(c)).join(', ')}) VALUES` : 'VALUES';
  const rows = newRows(draft, table, count, collisions).map((row) =>
    columns.map((c) => row.get(c)),
  );
  if (draft.expands && rows.flat().every((v) => v && 'bound' in v) && random.chance(0.4)) {
    return `${head} ${draft.bind(rows.map((row) => row.map((value) => value!.bound)))}`;
  }
  const tuples = rows.map((row) => row.map((value, at) => inserted(draft, columns[at]!, value)));
  return `${head} ${tuples.map((tuple) => `(${tuple.join(', ')})`).join(', ')}`;
}

function setClause(draft: Draft, table: Table, collisions: number): string {
  const [row] = newRows(draft, table, 1, collisions);
  const pairs = insertedColumns(draft, table).map((c) => [c, row!.get(c)!] as const);
  if (draft.expands && pairs.every(([, value]) => 'bound' in value)) {
    const entries = pairs.map(([{ name }, { bound }]) => [name.replaceAll('`', ''), bound]);
    return `SET ${draft.bind(Object.fromEntries(entries))}`;
  }
  return `SET ${pairs.map(([c, value]) => `${c.name} = ${inserted(draft, c, value)}`).join(', ')}`;
}

/** Copies rows of the table under new keys, or makes rows from constants. */
function selectClause(draft: Draft, table: Table, collisions: number): string {
  const { random } = draft;
  const columns = writable(table).filter((c) => c.role !== 'counter' || random.chance(0.8));
  const rows = newRows(draft, table, random.between(1, 2), collisions);
  const constants = (row: (typeof rows)[0]) => columns.map((c) => draft.value(row.get(c)!));
  if (random.chance(0.4)) {
    const selects = rows.map((row) => `SELECT ${constants(row).join(', ')}`);
    return `(${names(columns)}) ${selects.join(' UNION ALL ')}`;
  }
  const [id] = table.primaryKey.columns as [Column];
  const shifts = id.type.family === 'integer' && random.chance(0.7);
  const list = columns.map((column) => {
    if (column === id && shifts) return `s.id % 50 + ${draft.number(1, 30)}`;
    const copies = column !== id && !isUnique(table, column);
    return copies ? `s.${column.name}` : draft.value(rows[0]!.get(column)!);
  });
  const where = shifts ? draft.condition(table, 's') : draft.byKey(table, 's');
  const rest = `${draft.order(table, 's')} ${random.chance(0.15) ? draft.limit() : ''}`;
  return `(${names(columns)}) SELECT ${list.join(', ')} FROM ${table.name} AS s WHERE ${where} ${rest}`;
}

function anyRows(draft: Draft, table: Table): string {
  return draft.random.chance(0.15)
    ? setClause(draft, table, 0.5)
    : valuesClause(draft, table, draft.random.between(1, 4), 0.45);
}

function onDuplicate(draft: Draft, table: Table): string {
  const { random } = draft;
  const own = (column: Column) => `${table.name}.${column.name}`;
  const updates = random.some(assignable(table)).map((column) => {
    const value = random.chance(0.7)
      ? `VALUES(${column.name})`
      : draft.value(draft.fresh(table, column));
    return `${own(column)} = ${value}`;
  });
  const [id] = table.primaryKey.columns as [Column];
  if (updates.length === 0 || random.chance(0.2)) {
    const choices = [`${table.name}.n = ${table.name}.n + 1`, `${own(id)} = ${own(id)}`];
    if (id.role === 'counter') choices.push(`${own(id)} = LAST_INSERT_ID(${own(id)})`);
    updates.push(random.pick([...choices, `${own(id)} = VALUES(id)`]));
  }
  return `ON DUPLICATE KEY UPDATE ${updates.join(', ')}`;
}

function assignments(draft: Draft, table: Table, columns: Column[], qualifier?: string): string {
  const { random } = draft;
  const chosen = new Set([random.pick(columns), ...columns.filter(() => random.chance(0.2))]);
  const list = [...chosen].map((column) => {
    const name = draft.columnName(column, qualifier);
    const choices = [() => draft.value(draft.fresh(table, column))];
    if (column.optional && random.chance(0.2)) choices.push(() => 'DEFAULT');
    // In a join, one row is updated once however many rows match it.
    if (['integer', 'number'].includes(column.type.family)) {
      choices.push(() => `${name} ${random.pick(['+', '-'])} ${draft.number(0, 2)}`);
    }
    if (column.type.family === 'text') choices.push(() => `UPPER(${name})`);
    if (column.name === 'n') choices.push(() => draft.number(8, 10));
    if (column.type.family === 'json') choices.push(() => `JSON_SET(${name}, '$.k', 2)`);
    return `${name} = ${random.pick(choices)()}`;
  });
  return list.join(', ');
}

/** Which row fails first, or is skipped, depends on the order. So most statements have one. */
function maybeOrder(draft: Draft, table: Table, qualifier?: string): string {
  draft.unpredictable ||= draft.random.chance(0.15);
  return draft.unpredictable ? '' : draft.order(table, qualifier);
}

function update(draft: Draft, table: Table, rest: (alias: string) => string): string {
  const { random } = draft;
  const aliased = random.chance(0.3);
  const target = aliased ? `${draft.tableName(table)} ${random.pick(['AS x', 'x'])}` : table.name;
  const set = assignments(draft, table, assignable(table), aliased ? 'x' : undefined);
  const ignore = random.chance(0.12) ? ' IGNORE' : '';
  return `UPDATE${ignore} ${target} SET ${set} ${rest(aliased ? 'x' : table.name)}`;
}

function remove(draft: Draft, table: Table, rest: (alias: string) => string): string {
  const modifier = draft.random.chance(0.12) ? draft.random.pick([' IGNORE', ' QUICK']) : '';
  const text = `DELETE${modifier} FROM ${draft.tableName(table)} ${rest(table.name)}`;
  for (const { parent, actions, columns } of table.references) {
    if (parent !== table) continue;
    // With some plans, MySQL stops at a sorted row that an earlier one's cascade has taken.
    if (actions.includes('DELETE CASCADE')) draft.unpredictable ||= text.includes('ORDER BY');
    // The plan decides whether a row is tested before or after its parent's delete sets it to NULL.
    if (actions.includes('DELETE SET NULL'))
      draft.unpredictable ||= columns.some(({ name }) => text.toLowerCase().includes(name));
  }
  return text;
}

/** `a` is the table, and `b` another, or the same one again. */
function joined(draft: Draft, table: Table) {
  const { random, setting } = draft;
  const reference = random.pick([undefined, ...table.references]);
  const other = reference?.parent ?? random.pick(setting.tables);
  const on =
    reference?.columns
      .map(({ name }, at) => `a.${name} = b.${reference.parentKey.columns[at]!.name}`)
      .join(' AND ') ?? random.pick(['a.n = b.n', 'a.n >= b.n', 'a.n % 2 = b.n % 2']);
  const [a, b] = [`${draft.tableName(table)} AS a`, `${draft.tableName(other)} b`];
  const filter = random.pick([() => 'TRUE', () => draft.condition(table, 'a')])();
  const [from, where] = random.pick([
    [`${a} JOIN ${b} ON ${on}`, filter],
    [`${a} LEFT JOIN ${b} ON ${on}`, filter],
    [`${b} RIGHT JOIN ${a} ON ${on}`, filter],
    [`${a}, ${b}`, `${on} AND (${filter})`],
    [`${a} JOIN ${b} USING (n)`, filter],
  ]);
  return { other, from, where };
}

const isReferenced = ({ setting }: Draft, table: Table) =>
  setting.tables.some(({ references }) => references.some(({ parent }) => parent === table));

const updateJoin: Form = (draft, table) => {
  const { other, from, where } = joined(draft, table);
  const both = draft.random.chance(0.4);
  const harmless = (each: Table) =>
    assignable(each).filter((c) => c.name.startsWith('c') && !isUnique(each, c));
  draft.unpredictable =
    other === table || [table, other].some((each) => harmless(each).length === 0);
  const set = (each: Table, alias: string) =>
    assignments(draft, each, (draft.unpredictable ? assignable : harmless)(each), alias);
  const list = `${set(table, 'a')}${both ? `, ${set(other, 'b')}` : ''}`;
  // With a plan that buffers the new values, MySQL does not round them to a FLOAT's or DOUBLE's scale.
  draft.unpredictable ||= [...table.columns, ...other.columns].some(
    ({ name, type }) => /^(FLOAT|DOUBLE)\(/.test(type.sql) && list.toLowerCase().includes(name),
  );
  return `UPDATE ${from} SET ${list} WHERE ${where}`;
};

const deleteJoin: Form = (draft, table) => {
  const { other, from, where } = joined(draft, table);
  const both = draft.random.chance(0.4);
  draft.unpredictable =
    other === table || isReferenced(draft, table) || (both && isReferenced(draft, other));
  const targets = both ? 'a, b' : draft.random.pick(['a', 'a.*']);
  return draft.random.chance(0.7)
    ? `DELETE ${targets} FROM ${from} WHERE ${where}`
    : `DELETE FROM ${targets} USING ${from} WHERE ${where}`;
};

function selections(verb: string, write: typeof update): Record<string, Form> {
  return {
    [`${verb} by key`]: (d, t) => write(d, t, () => `WHERE ${d.byKey(t)}`),
    [`${verb} WHERE`]: (d, t) =>
      write(
        d,
        t,
        (x) => `${d.random.chance(0.9) ? `WHERE ${d.condition(t, x)}` : ''} ${maybeOrder(d, t)}`,
      ),
    [`${verb} subquery`]: (d, t) =>
      write(d, t, (x) => `WHERE ${d.subquery(t, x)} ${maybeOrder(d, t)}`),
    [`${verb} LIMIT`]: (d, t) =>
      write(d, t, () => `WHERE ${d.condition(t)} ${maybeOrder(d, t)} ${d.limit()}`),
  };
}

const into = (draft: Draft, table: Table) =>
  `${draft.random.chance(0.9) ? 'INTO ' : ''}${draft.tableName(table)}`;

export const WRITES: Readonly<Record<string, Form>> = {
  'INSERT one row': (d, t) => `INSERT ${into(d, t)} ${valuesClause(d, t, 1, 0.05)}`,
  'INSERT many rows': (d, t) =>
    `INSERT ${into(d, t)} ${valuesClause(d, t, d.random.between(2, 3), 0.02)}`,
  'INSERT SET': (d, t) => `INSERT ${into(d, t)} ${setClause(d, t, 0.05)}`,
  'INSERT IGNORE': (d, t) => `INSERT IGNORE ${into(d, t)} ${anyRows(d, t)}`,
  'INSERT SELECT': (d, t) =>
    `INSERT ${d.random.pick(['', 'IGNORE '])}${into(d, t)} ${selectClause(d, t, 0.1)}`,
  upsert: (d, t) =>
    `INSERT ${d.random.chance(0.1) ? 'IGNORE ' : ''}${into(d, t)} ${anyRows(d, t)} ${onDuplicate(d, t)}`,
  'upsert SELECT': (d, t) => `INSERT ${into(d, t)} ${selectClause(d, t, 0.5)} ${onDuplicate(d, t)}`,
  REPLACE: (d, t) => `REPLACE ${into(d, t)} ${anyRows(d, t)}`,
  'REPLACE SELECT': (d, t) => `REPLACE ${into(d, t)} ${selectClause(d, t, 0.5)}`,
  ...selections('UPDATE', update),
  ...selections('DELETE', remove),
  'UPDATE join': updateJoin,
  'DELETE join': deleteJoin,
  'random rows': (d, t) => {
    d.unpredictable = true;
    const rest = d.random.pick(['WHERE RAND() < 0.6', 'ORDER BY RAND() LIMIT 2']);
    return d.random.pick([update, remove])(d, t, () => rest);
  },
};

/** These need not change anything. */
const OTHERS: Readonly<Record<string, Form>> = {
  SELECT: (d, t) => {
    const lock = d.random.pick(['', 'FOR UPDATE', 'FOR UPDATE', 'LOCK IN SHARE MODE']);
    const rest = `${d.order(t)} ${d.random.chance(0.3) ? d.limit() : ''} ${lock}`;
    return `SELECT * FROM ${d.tableName(t)} WHERE ${d.condition(t)} ${rest}`;
  },
  'UPDATE of a key': (d, t) =>
    `UPDATE ${t.name} SET ${assignments(d, t, [...t.primaryKey.columns])} WHERE ${d.byKey(t)}`,
  mistake: (d, t) =>
    d.random.pick([
      `UPDATE ${t.name} SET missing = 1`,
      `UPDATE ${t.name} SET n = (SELECT 1 UNION SELECT 2)`,
      `DELETE FROM ${t.name} WHERE missing = 1`,
      `DELETE FROM ${t.name} WHERE`,
      'DELETE FROM missing',
      `INSERT INTO ${t.name} (id, n) VALUES (1)`,
      `INSERT INTO ${t.name} (id) VALUES (missing)`,
      `INSERT INTO ${t.name} () VALUES ()`,
      `REPLACE INTO ${t.name} (missing) VALUES (1)`,
    ]),
};

const FORMS = Object.entries({ ...WRITES, ...OTHERS });

export function generateStatement(setting: Setting, favourite: Table): Statement {
  const { random, tables } = setting;
  const draft = new Draft(setting);
  const [name, form] = random.pick(FORMS);
  return draft.finish(name, form(draft, random.chance(0.6) ? favourite : random.pick(tables)));
}
