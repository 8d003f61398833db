// What all generated statements are made of: values, placeholders, names and conditions.
import type { Random } from '../../simulator/world/random.js';
import { NULL, type Value, valueOf } from './column-types.js';
import { type Column, generateRow, generateValue, type Rows, type Table } from './schema.js';

/** Stands for the name of the database, which differs between the twins. */
export const DATABASE = '$db';

export interface Setting {
  readonly random: Random;
  readonly tables: readonly Table[];
  /** The rows at the start, which statements aim at. */
  readonly rows: Rows;
  readonly namedPlaceholders: boolean;
  /** The auto-increment counters start just above this. */
  readonly counterFloor: number;
}

export interface Statement {
  readonly form: string;
  readonly method: 'query' | 'execute';
  readonly sql: string;
  readonly values?: unknown[] | Record<string, unknown>;
  /** The server may rightly do something else each time, so the twin is no guide from here on. */
  readonly unpredictable?: boolean;
}

/** One statement while it is being written. */
export class Draft {
  readonly setting: Setting;
  readonly random: Random;
  readonly method: Statement['method'];
  unpredictable = false;
  readonly #style: 'literal' | 'positional' | 'named';
  readonly #bound: { value: unknown; mark: string }[] = [];

  constructor(setting: Setting) {
    const { random, namedPlaceholders } = setting;
    this.setting = setting;
    this.random = random;
    this.method = random.chance(0.4) ? 'execute' : 'query';
    // mysql2 takes a literal's `?` or `:` for a placeholder, so such pools bind all that they can.
    if (namedPlaceholders) this.#style = 'named';
    else this.#style = random.chance(0.35) ? 'literal' : 'positional';
  }

  /** Whether mysql2 will expand arrays, objects and `??`. */
  get expands(): boolean {
    return this.method === 'query' && this.#style === 'positional';
  }

  bind(value: unknown, mark = '?'): string {
    return `«${this.#bound.push({ value, mark }) - 1}»`;
  }

  value(value: Value): string {
    const literal =
      this.#style === 'literal' || (!/[?:]/.test(value.sql) && this.random.chance(0.2));
    return literal || !('bound' in value) ? value.sql : this.bind(value.bound);
  }

  number(low: number, high: number): string {
    return this.value(valueOf(this.random.between(low, high)));
  }

  tableName({ name }: Table): string {
    if (this.random.chance(0.15)) return `${DATABASE}.${name}`;
    if (this.expands && this.random.chance(0.15)) return this.bind(name.replaceAll('`', ''), '??');
    return name;
  }

  columnName({ name }: Column, qualifier?: string): string {
    const plain = name.startsWith('`') || this.random.chance(0.85);
    const spelled = plain ? name : `\`${name.toUpperCase()}\``;
    return qualifier === undefined ? spelled : `${qualifier}.${spelled}`;
  }

  /** A value that the column probably holds in some row. */
  present(table: Table, column: Column): Value {
    const row = this.random.pick(this.setting.rows.get(table)!);
    return row.get(column) ?? generateValue(this.random, column);
  }

  /** A value to store, which mostly keeps the foreign keys whole. */
  fresh(table: Table, column: Column): Value {
    return generateRow(this.random, table, this.setting.rows).get(column) ?? NULL;
  }

  byKey(table: Table, qualifier?: string): string {
    const row = this.random.pick(this.setting.rows.get(table)!);
    return table.primaryKey.columns
      .map((column) => `${this.columnName(column, qualifier)} = ${this.value(row.get(column)!)}`)
      .join(' AND ');
  }

  condition(table: Table, qualifier?: string): string {
    const { random } = this;
    const column = random.pick(table.columns.filter(({ type }) => type.index !== 'none'));
    const name = this.columnName(column, qualifier);
    const n = qualifier === undefined ? 'n' : `${qualifier}.n`;
    // In a write, strict mode fails a lossy comparison only for the rows that the plan visits.
    const comparable = (): Value => {
      const value = this.present(table, column);
      return column.type.misfits.includes(value) ? random.pick(column.type.values) : value;
    };
    const one = () => this.value(comparable());
    const several = () => {
      const values = [comparable(), comparable(), comparable()];
      return this.expands && values.every((value) => 'bound' in value)
        ? this.bind(values.map(({ bound }) => bound))
        : values.map((value) => this.value(value)).join(', ');
    };
    const other = () => this.condition(table, qualifier);
    return random.pick([
      () => `${name} ${random.pick(['=', '<=>', '<=>', '<>', '>=', '<='])} ${one()}`,
      () => `${name} IN (${several()})`,
      () => `${name} IS ${random.pick(['NOT NULL', 'NOT NULL', 'NULL'])}`,
      () => `${n} BETWEEN ${this.number(0, 3)} AND ${this.number(4, 8)}`,
      () => `COALESCE(${n}, 0) % 2 = ${this.number(0, 1)}`,
      () => `(${other()} ${random.pick(['AND', 'XOR'])} ${other()})`,
      () => `${other()} OR ${other()}`,
    ])();
  }

  /** A condition on `qualifier` that reads another table, or this one through a derived table. */
  subquery(table: Table, qualifier: string): string {
    const other = this.random.pick(this.setting.tables.filter((each) => each !== table));
    const from = `FROM ${this.tableName(other)} AS s`;
    const n = `${qualifier}.n`;
    return this.random.pick([
      () => `${n} IN (SELECT s.n ${from} WHERE ${this.condition(other, 's')})`,
      () => `${this.random.pick(['', 'NOT '])}EXISTS (SELECT 1 ${from} WHERE s.n <=> ${n})`,
      () => `${n} >= (SELECT MIN(s.n) ${from})`,
      () => `${n} < ANY (SELECT s.n ${from} UNION SELECT ${this.number(1, 8)})`,
      () => `${n} IN (SELECT n FROM (SELECT n FROM ${table.name} ORDER BY n DESC LIMIT 3) AS top)`,
    ])();
  }

  /** An order with no ties. */
  order(table: Table, qualifier?: string): string {
    const first = this.random.chance(0.4) ? [table.columns.find(({ name }) => name === 'n')!] : [];
    const terms = [...first, ...table.primaryKey.columns].map(
      (column) => this.columnName(column, qualifier) + this.random.pick(['', ' DESC']),
    );
    return `ORDER BY ${terms.join(', ')}`;
  }

  /** MySQL rejects the double that `execute` sends for a number here. */
  limit(): string {
    const count = this.random.between(1, 3);
    return `LIMIT ${this.expands ? this.bind(count) : count}`;
  }

  finish(form: string, text: string): Statement {
    const { method, unpredictable, random } = this;
    const used: [string, unknown][] = [];
    const sql = text.trim().replaceAll(/«(\d+)»/g, (_, index) => {
      const { value, mark } = this.#bound[Number(index)]!;
      used.push([`p${index}`, value]);
      return this.#style === 'named' ? `:p${index}` : mark;
    });
    const values = this.#style === 'named' ? Object.fromEntries(used) : used.map(([, v]) => v);
    const [start, end] = random.chance(0.1)
      ? random.pick([
          ['/* WHERE ( */ ', ';'],
          ['\n', ' -- LIMIT 0'],
        ])
      : ['', ''];
    const statement = { form, method, sql: `${start}${sql}${end}`, unpredictable };
    return used.length > 0 ? { ...statement, values } : statement;
  }
}
