// How each type of column is read and written back without losing a bit. Every value leaves the
// server as bytes, so no pool option, character set or time zone has a say in it.
import { assert } from '../../../common/assert.js';
import type { Cell } from '../../driver/link.js';
import { quoteName } from '../../sql/text.js';

type ColumnKind =
  | 'integer'
  /** BIT, ENUM, SET and YEAR, which are kept as the number that the server stores. */
  | 'coded'
  | 'decimal'
  | 'float'
  /** Dates and the like, whose text is ASCII and exact. */
  | 'printed'
  /** Kept as seconds since 1970. */
  | 'timestamp'
  | 'text'
  | 'json'
  | 'bytes';

export interface Column {
  readonly name: string;
  readonly kind: ColumnKind;
  /** Such as `varchar`. */
  readonly dataType: string;
  /** Such as `varchar(20)` or `int unsigned`. */
  readonly fullType: string;
  readonly jdbcType: number;
  readonly charset: string | undefined;
  readonly collation: string | undefined;
  /** In characters for text, and in bytes otherwise. */
  readonly maxLength: number | undefined;
  readonly nullable: boolean;
  readonly generated: boolean;
  readonly invisible: boolean;
  readonly autoIncrement: boolean;
  readonly setOnUpdate: boolean;
  /** Its server keeps only 22 characters of a double that it casts to text, as MySQL does. */
  readonly castCutsDoubles: boolean;
  /** SQL for the default if it is a constant; `fresh` for a new UUID; otherwise `unknown`. */
  readonly default: { readonly sql: string } | 'fresh' | 'unknown';
}

/** Each data type's kind and its number in java.sql.Types, which Seata's undo records carry. */
const TYPES: readonly (readonly [ColumnKind, number, string])[] = [
  ['integer', -6, 'tinyint'],
  ['integer', 5, 'smallint'],
  ['integer', 4, 'mediumint int'],
  ['integer', -5, 'bigint'],
  ['coded', -7, 'bit'],
  ['coded', 5, 'year'],
  ['coded', 1, 'enum set'],
  ['decimal', 3, 'decimal'],
  ['float', 7, 'float'],
  ['float', 8, 'double'],
  ['printed', 91, 'date'],
  ['printed', 92, 'time'],
  ['printed', 93, 'datetime'],
  ['printed', 1, 'uuid inet4 inet6'],
  ['timestamp', 93, 'timestamp'],
  ['text', 1, 'char'],
  ['text', 12, 'varchar'],
  ['text', -1, 'tinytext text mediumtext longtext'],
  ['json', -1, 'json'],
  ['bytes', -2, 'binary geometry point linestring polygon multipoint multilinestring'],
  ['bytes', -2, 'multipolygon geometrycollection geomcollection'],
  ['bytes', -3, 'varbinary vector'],
  ['bytes', -4, 'tinyblob blob mediumblob longblob'],
];

export function typeOf(dataType: string): Pick<Column, 'kind' | 'jdbcType'> | undefined {
  const found = TYPES.find(([, , names]) => names.split(' ').includes(dataType));
  return found && { kind: found[0], jdbcType: found[1] };
}

/** Starts the cell of a JSON value that its own text would not bring back. */
export const INEXACT_JSON = '\0';

export function columnReference(column: Column, qualifier?: string): string {
  return qualifier === undefined
    ? quoteName(column.name)
    : `${qualifier}.${quoteName(column.name)}`;
}

/** IS NULL would also hold for a zero date, in a column that is declared NOT NULL. */
export function isAbsent(reference: string): string {
  return `${reference} <=> NULL`;
}

/** Without trailing spaces. Under MariaDB's sql_mode = ORACLE, RTRIM gives NULL for nothing. */
export function trimmed(text: string): string {
  return `IFNULL(RTRIM(${text}), LEFT(${text}, 0))`;
}

/**
 * Room for any double or 64-bit integer. The server's own guess at a length can be too short, and
 * a query that goes through a temporary table, as for DISTINCT, cuts its values to that.
 */
const NUMBER_TEXT = 'CHAR(40) CHARACTER SET ascii';

/** What goes around a number to print all its digits. A FLOAT alone would print six. */
export function aroundFloat({ castCutsDoubles }: Column): readonly [string, string] {
  return castCutsDoubles
    ? ["TRIM(TRAILING '.0' FROM CAST((", ') * 1e0 AS JSON))']
    : ['CAST((', `) * 1e0 AS ${NUMBER_TEXT})`];
}

/** Whether a text could be a double that has lost digits. All others fit in 22 characters. */
export function mayBeCutDouble(text: string): boolean {
  return /^(-?\d(\.\d+)?e-\d+|-\d(\.\d+)?e\d{3})$/.test(text);
}

/** SQL for the cell of `value`. Text past `maxBytes` is cut, since the cast would make it NULL. */
export function cellExpression(column: Column, value: string, maxBytes: number): string {
  const bytes = (expression: string): string => `CAST(${expression} AS BINARY)`;
  switch (column.kind) {
    case 'integer':
    case 'decimal':
      return bytes(`${value} + 0`);
    case 'coded':
      return bytes(`CAST(CAST(${value} AS UNSIGNED) AS ${NUMBER_TEXT})`);
    case 'float': {
      const [start, end] = aroundFloat(column);
      return bytes(start + value + end);
    }
    case 'printed':
      return bytes(`CAST(${value} AS CHAR CHARACTER SET ascii)`);
    case 'timestamp':
      return bytes(`IF(${value} IS NULL, NULL, IFNULL(UNIX_TIMESTAMP(${value}), 0))`);
    case 'text':
      if (column.dataType === 'char') return bytes(trimmed(value));
      return bytes(
        (column.maxLength ?? 0) * 4 > maxBytes ? `LEFT(${value}, ${maxBytes + 1})` : value,
      );
    case 'json': {
      // MySQL's JSON can hold decimals, dates and bytes, which come back from text as other types.
      const text = (json: string): string => `CAST(${json} AS CHAR CHARACTER SET utf8mb4)`;
      const reread = `CAST(${text(value)} AS JSON)`;
      const exact = `${reread} = ${value} AND ${bytes(text(reread))} = ${bytes(text(value))}`;
      return `CONCAT(IF(${exact}, X'', X'00'), ${bytes(`LEFT(${value}, ${maxBytes + 1})`)})`;
    }
    case 'bytes':
      return value;
  }
}

const NUMBER = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/;
const PARTIAL_DATE = /^[1-9]\d{3}-(00|\d\d-00)/;
const PRINTED = /^[\w :.-]*$/;

/** SQL that stores exactly this cell in the column. */
export function literal(column: Column, cell: Cell): string {
  if (cell === null) return 'NULL';
  const checked = (pattern: RegExp): string => {
    assert(pattern.test(cell), `a value of ${column.name} has the form of its type`);
    return cell;
  };
  switch (column.kind) {
    case 'integer':
    case 'coded':
    case 'decimal':
      return checked(NUMBER);
    case 'float':
      return checked(NUMBER) + (cell.includes('e') ? '' : 'e0');
    case 'printed':
      // In strict mode MySQL finds such a date only by its number.
      return PARTIAL_DATE.test(cell) && column.dataType.startsWith('date')
        ? checked(PRINTED).replaceAll(/[ :-]/g, '')
        : `'${checked(PRINTED)}'`;
    case 'timestamp':
      return Number(cell) === 0 ? "'0000-00-00 00:00:00'" : `FROM_UNIXTIME(${checked(NUMBER)})`;
    case 'text':
      return `_${column.charset ?? 'binary'} ${hexOf(cell)} COLLATE ${quoteName(column.collation ?? 'binary')}`;
    case 'json':
      return `_utf8mb4 ${hexOf(cell)}`;
    case 'bytes':
      return `_binary ${hexOf(cell)}`;
  }
}

/**
 * A cell as SQL to compare its column with. MariaDB's optimizer takes two text literals for the same
 * if their default collation does, and would then drop one side of an OR.
 */
export function comparand(column: Column, cell: Cell): string {
  const { kind, charset = 'binary', collation = 'binary' } = column;
  // MySQL lets an ascii column hold any byte, which CONVERT would reject.
  if (cell === null || kind !== 'text' || (charset === 'ascii' && /[\x80-\xff]/.test(cell))) {
    return literal(column, cell);
  }
  return `CONVERT(${hexOf(cell)} USING ${quoteName(charset)}) COLLATE ${quoteName(collation)}`;
}

function hexOf(cell: string): string {
  return `X'${Buffer.from(cell, 'latin1').toString('hex')}'`;
}

/** What must stay the same about a column for an old cell to mean what it meant. */
export function cellMeaning(column: Column): string {
  // Without its last parenthesis, so that a list that has only grown still starts with it.
  if (column.dataType === 'enum' || column.dataType === 'set') return column.fullType.slice(0, -1);
  return column.kind === 'text'
    ? `text ${column.charset?.replace(/^utf8.*/, 'utf8') ?? ''}`
    : column.kind;
}
