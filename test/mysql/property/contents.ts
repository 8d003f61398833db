// Writes and reads the twins' rows, with none of the code under test.
import { createHash } from 'node:crypto';
import type { Case, World } from './cases.js';
import { type Column, counterOf, createTable, type Key, type Table } from './schema.js';

export interface StoredRow {
  /** The table's name, and the bytes of every column. */
  readonly image: string;
  /** The global locks that stand for its primary key and for its other unique values. */
  readonly rowLock: string;
  readonly valueLocks: readonly string[];
}

/** The session accepts any value, so that tables also hold what strict mode would keep out. */
export function createSchema({ tables, counterStep }: World): string[] {
  const session =
    "SET sql_mode = 'ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO', time_zone = '+00:00', " +
    `timestamp = 1600000000.5, auto_increment_increment = ${counterStep}`;
  return [session, ...tables.map(createTable)];
}

export function loadRows(tables: readonly Table[], { rows, counterFloor }: Case): string[] {
  const empty = tables.flatMap((table) => {
    const counter = counterOf(table);
    const clear = `DELETE FROM ${table.name}`;
    // Much cheaper than ALTER TABLE.
    const advance = `INSERT IGNORE INTO ${table.name} (${counter?.name}) VALUES (${counterFloor})`;
    return counter ? [clear, advance, clear] : [clear];
  });
  return ['SET foreign_key_checks = 0', ...empty, 'SET foreign_key_checks = 1', ...rows];
}

function exactText({ name, type }: Column): string {
  if (/^(FLOAT|DOUBLE)/.test(type.sql)) {
    // MySQL puts every digit of a double into JSON, but not into other text.
    const digits = `CAST(JSON_EXTRACT(JSON_ARRAY(${name} * 1e0), '$[0]') AS CHAR)`;
    return `IF(${name} <=> NULL, NULL, TRIM(TRAILING '.0' FROM ${digits}))`;
  }
  if (type.family === 'coded') return `CAST(${name} AS UNSIGNED)`;
  if (type.family === 'integer' || type.family === 'number') return `${name} + 0`;
  if (['text', 'bytes'].includes(type.family) || type.sql === 'GEOMETRY') return `HEX(${name})`;
  return type.family === 'json' ? `HEX(CAST(${name} AS CHAR))` : `CAST(${name} AS CHAR)`;
}

function keyText({ columns, prefix }: Key): string {
  const parts = columns.map((column, at) => {
    const { family, sql } = column.type;
    const value = prefix && at === 0 ? `LEFT(${column.name}, ${prefix})` : column.name;
    if (family === 'bytes') return `CONCAT('~', HEX(${value}))`;
    if (sql.startsWith('TIMESTAMP')) return `UNIX_TIMESTAMP(${value})`;
    if (family !== 'text') return exactText(column);
    return `CONCAT('~', HEX(WEIGHT_STRING(RTRIM(${value}))))`;
  });
  return `CONCAT(${parts.join(", '_', ")})`;
}

/** A query for each table. `parseRows` takes their results. */
export function selectRows(tables: readonly Table[], database: string): string[] {
  return tables.map((table) => {
    const cells = table.columns.map((column) => `IFNULL(${exactText(column)}, 'NULL')`);
    const keys = [table.primaryKey, ...table.uniqueKeys].map(keyText);
    return `SELECT CONCAT_WS(' | ', ${cells.join(', ')}), ${keys.join(', ')} FROM ${database}.${table.name}`;
  });
}

export function parseRows(tables: readonly Table[], results: unknown[][][]): StoredRow[] {
  const bare = (name: string) => name.replaceAll('`', '');
  return tables.flatMap((table, index) =>
    results[index]!.map(([image, rowKey, ...values]) => ({
      image: `${table.name}: ${image}`,
      rowLock: `${bare(table.name)}:${spell(rowKey ?? 0)}`,
      valueLocks: table.uniqueKeys.flatMap(({ columns }, at) => {
        const list = columns.map(({ name }) => bare(name)).join();
        return values[at] === null ? [] : [`${bare(table.name)}(${list}):${spell(values[at])}`];
      }),
    })),
  );
}

/** Every writer of a database must spell locks alike, so the spelling is part of the promise. */
function spell(key: unknown): string {
  const parts = String(key)
    .split('_')
    .map((part) => {
      if (!part.startsWith('~')) return part === '-0' ? '0' : part;
      const bytes = Buffer.from(part.slice(1), 'hex');
      if (bytes.length <= 16) return part.toLowerCase();
      return `#${createHash('sha256').update(bytes).digest('base64').slice(0, 22)}`;
    });
  return parts.join('_');
}

/** The rows of `one` that `other` does not have. */
export function without(one: readonly StoredRow[], other: readonly StoredRow[]): StoredRow[] {
  const images = new Set(other.map(({ image }) => image));
  return one.filter(({ image }) => !images.has(image));
}

/** The locks of the rows that differ, and of the unique values that were freed. */
export function locksNeeded(before: readonly StoredRow[], after: readonly StoredRow[]): string[] {
  const changed = [...without(before, after), ...without(after, before)];
  const taken = new Set(after.flatMap(({ valueLocks }) => valueLocks));
  const freed = before.flatMap(({ valueLocks }) => valueLocks).filter((lock) => !taken.has(lock));
  return [...changed.map(({ rowLock }) => rowLock), ...freed];
}
