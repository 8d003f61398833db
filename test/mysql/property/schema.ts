// Generates tables, and rows for them.
import type { Random } from '../../simulator/world/random.js';
import { CLOCKS, type ColumnType, COUNTERS, type Dialect, INTEGERS } from './column-types.js';
import { NULL, typeGroups, type Value } from './column-types.js';

export interface Column {
  readonly name: string;
  readonly type: ColumnType;
  /** What follows the type in its definition. */
  readonly attributes: string;
  readonly nullable: boolean;
  /** An INSERT may leave it out. */
  readonly optional: boolean;
  readonly role?: 'counter' | 'generated' | 'invisible';
}

export interface Key {
  readonly columns: readonly Column[];
  /** How much of its first column is indexed. */
  readonly prefix?: number | undefined;
}

export interface Reference {
  readonly columns: readonly Column[];
  readonly parent: Table;
  readonly parentKey: Key;
  readonly actions: string;
}

export interface Table {
  readonly name: string;
  readonly columns: Column[];
  readonly primaryKey: Key;
  readonly uniqueKeys: Key[];
  readonly references: Reference[];
  /** Plain indexes and checks. */
  readonly extras: string[];
}

export type Row = ReadonlyMap<Column, Value>;
export type Rows = ReadonlyMap<Table, readonly Row[]>;

export const names = (columns: readonly Column[]) => columns.map(({ name }) => name).join(', ');
export const writable = (table: Table) => table.columns.filter(({ role }) => role !== 'generated');
export const counterOf = (table: Table) => table.columns.find(({ role }) => role === 'counter');

export function generateTables(random: Random, dialect: Dialect): Table[] {
  const tables: Table[] = [];
  // The last name needs its quotes.
  for (const name of ['t', 'u', '`order é`']) {
    const table = generateTable(random, dialect, name);
    tables.push(table);
    for (const parent of tables) {
      if (random.chance(parent === table ? 0.15 : 0.45)) addReference(random, table, parent);
    }
  }
  return tables;
}

function generateTable(random: Random, dialect: Dialect, name: string): Table {
  const groups = typeGroups(dialect);
  const anyType = () => random.pick(random.pick(groups));
  const keyType = (): ColumnType => {
    const type = random.pick(random.pick([...groups.slice(0, 2), random.pick(groups)]));
    return type.index === 'whole' ? type : keyType();
  };
  const required = { attributes: 'NOT NULL', nullable: false, optional: false };
  const counter = (columnName: string): Column => ({
    name: columnName,
    type: random.pick(COUNTERS),
    attributes: 'NOT NULL AUTO_INCREMENT',
    nullable: false,
    optional: true,
    role: 'counter',
  });
  const data = (columnName: string, type: ColumnType): Column => {
    const constant = random.pick(type.values);
    const nullable = type.index === 'none' || random.chance(0.7);
    const isPosition = /^(ENUM|SET)/.test(type.sql) && typeof constant.bound === 'number';
    const hasDefault =
      type.index === 'whole' && 'bound' in constant && random.chance(0.4) && !isPosition;
    const optional = nullable || hasDefault;
    const invisible = dialect.invisibleColumns && optional && random.chance(0.12);
    const attributes = [
      nullable ? 'NULL' : 'NOT NULL',
      ...(hasDefault ? [`DEFAULT ${constant.sql}`] : []),
      ...(invisible ? ['INVISIBLE'] : []),
    ].join(' ');
    const role = invisible ? ({ role: 'invisible' } as const) : {};
    return { name: columnName, type, attributes, nullable, optional, ...role };
  };

  const key = [random.chance(0.4) ? counter('id') : { name: 'id', type: keyType(), ...required }];
  if (random.chance(0.3)) key.push({ name: '`key`', type: keyType(), ...required });
  const columns = [...key, data('n', INTEGERS[4]!)];
  const uniqueKeys: Key[] = [];
  const extras: string[] = [];
  const keyOn = (...parts: Column[]): Key => {
    const { index, family } = parts[0]!.type;
    const cut = index === 'prefix' || (['text', 'bytes'].includes(family) && random.chance(0.15));
    return { columns: parts, prefix: cut ? 2 : undefined };
  };

  if (key[0]!.role !== 'counter' && random.chance(0.1)) {
    columns.push(counter('serial'));
    uniqueKeys.push({ columns: columns.slice(-1) });
  }
  for (let index = random.between(2, 4); index > 0; index--) {
    const column = data(`c${index}`, random.chance(0.3) ? keyType() : anyType());
    const whole = columns.filter(({ type }) => type.index === 'whole');
    columns.push(column);
    if (column.type.index === 'none') continue;
    const partners = random.chance(0.3) ? [random.pick(whole)] : [];
    if (random.chance(0.3)) uniqueKeys.push(keyOn(column, ...partners));
    else if (random.chance(0.2)) extras.push(`KEY (${keyParts(keyOn(column, ...partners))})`);
  }
  if (random.chance(0.35)) {
    const type = random.pick(CLOCKS);
    const now = `CURRENT_TIMESTAMP${/\(\d\)/.exec(type.sql)?.[0] ?? ''}`;
    const attributes = `NOT NULL DEFAULT ${now} ON UPDATE ${now}`;
    columns.push({ name: 'touched', type, attributes, nullable: false, optional: true });
  }
  if (random.chance(0.35)) {
    const attributes = `AS (n * 2) ${random.pick(['STORED', 'VIRTUAL'])}`;
    const derived = { attributes, nullable: true, optional: true, role: 'generated' } as const;
    columns.push({ name: 'twice', type: INTEGERS[6]!, ...derived });
    if (random.chance(0.15)) uniqueKeys.push({ columns: columns.slice(-1) });
    else if (random.chance(0.3)) extras.push('KEY (twice)');
  }
  if (random.chance(0.15)) extras.push('CHECK (n <> 9)');
  return { name, columns, primaryKey: keyOn(...key), uniqueKeys, references: [], extras };
}

function addReference(random: Random, table: Table, parent: Table): void {
  const parentKey = random.chance(0.7)
    ? parent.primaryKey
    : random.pick([parent.primaryKey, ...parent.uniqueKeys]);
  if (parentKey.prefix || parentKey.columns.some(({ role }) => role === 'generated')) return;
  const columns = parentKey.columns.map(({ type }, index) => ({
    name: `ref${table.references.length}${index}`,
    type,
    attributes: 'NULL',
    nullable: true,
    optional: true,
  }));
  const onDelete = random.pick(['CASCADE', 'CASCADE', 'SET NULL', 'SET NULL', 'RESTRICT']);
  const onUpdate = random.pick(['RESTRICT', 'RESTRICT', 'CASCADE', 'SET NULL']);
  const actions = `ON DELETE ${onDelete} ON UPDATE ${onUpdate}`;
  table.columns.push(...columns);
  table.references.push({ columns, parent, parentKey, actions });
  if (random.chance(0.1)) table.uniqueKeys.push({ columns });
}

function keyParts({ columns, prefix }: Key): string {
  return columns.map(({ name }, at) => (prefix && at === 0 ? `${name}(${prefix})` : name)).join();
}

export function createTable(table: Table): string {
  const lines = [
    ...table.columns.map(({ name, type, attributes }) => `${name} ${type.sql} ${attributes}`),
    `PRIMARY KEY (${keyParts(table.primaryKey)})`,
    ...table.uniqueKeys.map((key) => `UNIQUE (${keyParts(key)})`),
    ...table.extras,
    ...table.references.map(
      ({ columns, parent, parentKey, actions }) =>
        `FOREIGN KEY (${names(columns)}) REFERENCES ${parent.name} (${names(parentKey.columns)}) ${actions}`,
    ),
  ];
  return `CREATE TABLE ${table.name} (\n  ${lines.join(',\n  ')})`;
}

export function generateValue(random: Random, { type, nullable }: Column): Value {
  if (random.chance(nullable ? 0.15 : 0.005)) return NULL;
  return random.pick(type.misfits.length > 0 && random.chance(0.04) ? type.misfits : type.values);
}

/** A row whose foreign keys mostly point at one of `rows`. */
export function generateRow(random: Random, table: Table, rows: Rows): Map<Column, Value> {
  const row = new Map(writable(table).map((column) => [column, generateValue(random, column)]));
  for (const { columns, parent, parentKey } of table.references) {
    if (random.chance(0.03)) continue;
    const target = random.chance(0.85) ? random.pick(rows.get(parent) ?? []) : undefined;
    columns.forEach((column, at) => row.set(column, target?.get(parentKey.columns[at]!) ?? NULL));
  }
  return row;
}

/** The rows that a case starts with. The server drops any that break a constraint. */
export function generateRows(random: Random, tables: readonly Table[]): Rows {
  const rows = new Map<Table, Row[]>();
  for (const table of tables) {
    const own: Row[] = [];
    rows.set(table, own);
    for (let count = random.between(3, 8); count > 0; count--) {
      const row = generateRow(random, table, rows);
      const repeats = ({ columns }: Key) =>
        own.some((other) =>
          columns.every((c) => row.get(c) !== NULL && row.get(c) === other.get(c)),
        );
      if (![table.primaryKey, ...table.uniqueKeys].some(repeats)) own.push(row);
    }
  }
  return rows;
}
