// Predicts how the server will store a value in a key column. Where it might round or cut the
// value in a way of its own, the prediction is `unknown`, never a guess.
import type { Cell } from '../../driver/link.js';
import { quoteName, sql, type Sql, type SqlPart } from '../../sql/text.js';
import { is, type Node, type Nodes } from '../../sql/tokens.js';
import { aroundFloat, type Column, mayBeCutDouble } from '../tables/column.js';

/** `generated` is a new auto-increment value, and `fresh` one that equals no other. */
export type KeyValue = { readonly cell: Cell } | 'generated' | 'fresh' | 'unknown';

const INTEGER_BITS: Readonly<Record<string, number>> = {
  tinyint: 8,
  smallint: 16,
  mediumint: 24,
  int: 32,
  bigint: 64,
};
const DATE_TYPES = ['date', 'datetime', 'timestamp'];
const ASCII_CHARSETS = /^(utf8|latin1|ascii)/;

/** A NULL for a column that holds none is an error, or else some default. */
export function valueOfNull(column: Column): KeyValue {
  if (column.autoIncrement) return 'generated';
  return column.nullable ? { cell: null } : 'unknown';
}

/** The value of a simple number or ASCII string, which needs no round trip. */
export function plainValue(
  column: Column,
  nodes: Nodes,
  values: readonly unknown[],
): KeyValue | undefined {
  const [node] = nodes;
  if (node === undefined || node.kind === 'group' || nodes.length > 1) return undefined;
  const value = node.kind === 'placeholder' ? values[node.index] : undefined;
  if (is(node, 'NULL') || value === null) return valueOfNull(column);

  if (column.dataType === 'bit') return bitValue(column, node, value);

  let text: string | undefined;
  if (node.kind === 'string') text = node.text.slice(1, -1);
  else if (typeof value === 'string' || typeof value === 'bigint') text = String(value);
  else if (column.kind !== 'integer') return undefined;
  else if (node.kind === 'number') text = node.text;
  else if (typeof value === 'number' && Number.isSafeInteger(value)) text = String(value);
  if (text === undefined) return undefined;

  if (column.kind === 'integer')
    return /^[1-9]\d*$/.test(text) ? integerValue(column, text) : undefined;
  const isPlainText = /^[!-&(-[\]-~]([ -&(-[\]-~]*[!-&(-[\]-~])?$/.test(text);
  const fits = column.kind === 'text' && text.length <= (column.maxLength ?? 0);
  return isPlainText && fits && ASCII_CHARSETS.test(column.charset ?? '')
    ? { cell: text }
    : undefined;
}

/**
 * SQL that evaluates `value` once and gives what `storedValue` needs, or undefined for a type
 * that has no such cast.
 */
export function castForColumn(column: Column, value: SqlPart): Sql | undefined {
  const size = /\(.*?\)/.exec(column.fullType)?.[0] ?? '';
  const bytes = (expression: Sql): Sql => sql`CAST(${expression} AS BINARY)`;
  if (column.kind === 'integer') {
    const number = sql`CAST((${value}) AS DECIMAL(65, 30))`;
    const zeroGenerates = "IF(FIND_IN_SET('NO_AUTO_VALUE_ON_ZERO', @@sql_mode), '', '!')";
    return bytes(column.autoIncrement ? sql`CONCAT(${number}, ${zeroGenerates})` : number);
  }
  if (column.autoIncrement) return undefined;
  if (column.kind === 'decimal') return bytes(sql`CAST((${value}) AS DECIMAL${size})`);
  if (column.kind === 'bytes') return column.maxLength ? bytes(sql`(${value})`) : undefined;
  if (column.kind === 'text') {
    return bytes(sql`CAST((${value}) AS CHAR CHARACTER SET ${quoteName(column.charset ?? '')})`);
  }
  if (column.kind === 'float') {
    const [start, end] = aroundFloat(column);
    return size === '' ? bytes(sql`${start}${value}${end}`) : undefined;
  }
  if (['enum', 'set', 'year'].includes(column.dataType)) {
    return bytes(sql`CAST((${value}) AS CHAR CHARACTER SET utf8mb4)`);
  }
  if (['uuid', 'inet4', 'inet6'].includes(column.dataType)) {
    return bytes(sql`CAST(CAST((${value}) AS ${column.dataType}) AS CHAR)`);
  }
  // Without the inner cast MySQL would take a bound '10:11:12' for a date, and give its midnight.
  if (column.dataType === 'time') return bytes(sql`CAST(CAST((${value}) AS CHAR) AS TIME${size})`);
  if (!DATE_TYPES.includes(column.dataType)) return undefined;
  return column.kind === 'timestamp'
    ? bytes(sql`UNIX_TIMESTAMP(CAST((${value}) AS DATETIME${size}))`)
    : bytes(sql`CAST((${value}) AS ${column.dataType}${size})`);
}

/** Interprets the result of `castForColumn`. */
export function storedValue(column: Column, cell: Cell): KeyValue {
  if (castForColumn(column, '') === undefined) return 'unknown';
  const isParsed = column.kind === 'printed' || column.kind === 'timestamp';
  // Such a cast also gives NULL for a bad value, which the column may store as zero.
  if (cell === null) return isParsed ? 'unknown' : valueOfNull(column);
  // A column of text or bytes takes more of a double's digits than the cast has given.
  const mayBeCut = column.castCutsDoubles && ['text', 'bytes'].includes(column.kind);
  if (mayBeCut && mayBeCutDouble(cell.replaceAll('\0', ''))) return 'unknown';

  switch (column.kind) {
    case 'integer': {
      const [, digits, zeroGenerates] = /^(-?\d+)\.0+(!?)$/.exec(cell) ?? [];
      if (digits === undefined) return 'unknown';
      return zeroGenerates && BigInt(digits) === 0n ? 'generated' : integerValue(column, digits);
    }
    case 'decimal':
      return cell.startsWith('-') && column.fullType.includes('unsigned') ? 'unknown' : { cell };
    case 'float':
      return floatValue(column, Number(cell));
    case 'coded':
      return codedValue(column, Buffer.from(cell, 'latin1').toString());
    case 'text':
      return characterCount(column, cell) <= (column.maxLength ?? 0)
        ? { cell: unpadded(column, cell) }
        : 'unknown';
    case 'bytes':
      if (cell.length > (column.maxLength ?? 0)) return 'unknown';
      return {
        cell: column.dataType === 'binary' ? cell.padEnd(column.maxLength ?? 0, '\0') : cell,
      };
    default:
      return column.kind === 'timestamp' && Number(cell) === 0 ? 'unknown' : { cell };
  }
}

function integerValue(column: Column, digits: string): KeyValue {
  const value = BigInt(digits);
  const bits = INTEGER_BITS[column.dataType] ?? 0;
  const stored = column.fullType.includes('unsigned')
    ? BigInt.asUintN(bits, value)
    : BigInt.asIntN(bits, value);
  return stored === value ? { cell: value.toString() } : 'unknown';
}

/** BIT takes a number by its value but a string by its bytes, which no cast does. */
function bitValue(column: Column, node: Node, bound: unknown): KeyValue | undefined {
  let digits = node.kind === 'number' ? node.text : '';
  if (is(node, 'TRUE', 'FALSE')) digits = is(node, 'TRUE') ? '1' : '0';
  if (typeof bound === 'number' || typeof bound === 'boolean') digits = String(Number(bound));
  if (!/^\d{1,15}$/.test(digits)) return undefined;
  const bits = Number(/\d+/.exec(column.fullType)?.[0]);
  return Number(digits) < 2 ** bits ? { cell: String(Number(digits)) } : 'unknown';
}

function floatValue(column: Column, value: number): KeyValue {
  const stored = column.dataType === 'float' ? Math.fround(value) : value;
  const fits = Number.isFinite(stored) && (value >= 0 || !column.fullType.includes('unsigned'));
  return fits ? { cell: String(stored) } : 'unknown';
}

/** The number that YEAR, ENUM or SET stores for a text, if the text is spelled as it is listed. */
function codedValue(column: Column, text: string): KeyValue {
  if (column.dataType === 'year') {
    return /^\d{4}$/.test(text) && +text > 1900 && +text < 2156 ? { cell: text } : 'unknown';
  }
  // A number would be a position in the list. The list shows some characters as `?` or escaped.
  if (/^[-+.\d]|[?\\]/.test(text)) return 'unknown';
  const listed = [...column.fullType.matchAll(/'((?:[^']|'')*)'/g)].map(([, member = '']) =>
    member.replaceAll("''", "'"),
  );
  if (column.dataType === 'enum') {
    return listed.includes(text) ? { cell: String(listed.indexOf(text) + 1) } : 'unknown';
  }
  const positions = text === '' ? [] : text.split(',').map((member) => listed.indexOf(member));
  if (positions.includes(-1)) return 'unknown';
  return { cell: String(positions.reduce((bits, at) => bits | (1n << BigInt(at)), 0n)) };
}

/** Exact for UTF-8 and one-byte character sets, and too high for others, which is the safe side. */
function characterCount(column: Column, cell: string): number {
  return column.charset?.startsWith('utf8')
    ? cell.replaceAll(/[\x80-\xbf]/g, '').length
    : cell.length;
}

/** CHAR drops trailing spaces, which matters under a collation that does not pad. */
function unpadded(column: Column, cell: string): string {
  const isOneByteSpace = !/^(ucs2|utf16|utf32)/.test(column.charset ?? '');
  return column.dataType === 'char' && isOneByteSpace ? cell.replace(/ +$/, '') : cell;
}
