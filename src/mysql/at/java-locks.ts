// How Seata's Java client spells a primary key: each value as Java prints it, joined by `_`.
import { javaRowKeys } from '../../protocol/java-keys.js';
import type { Row } from '../driver/link.js';
import type { Column } from './tables/column.js';
import type { Table } from './tables/table.js';

/** The locks that a Java writer of this row asks for, without the table's name. */
export function javaLocksOf(table: Table, row: Row): string[] {
  const values = inHashMapOrder(table.definition.primaryKey).map((column) =>
    printAsJava(column, table.cell(row, column) ?? ''),
  );
  // Nothing after a semicolon is read as part of this table's rows.
  const [spelling = ''] = values.join('_').split(';');
  return javaRowKeys(spelling);
}

/** The client keeps a key's columns in a java.util.HashMap by name, and walks through that. */
function inHashMapOrder(columns: readonly Column[]): Column[] {
  let buckets = 16;
  while (columns.length > 0.75 * buckets) buckets *= 2;
  const bucketOf = ({ name }: Column): number => {
    let hash = 0;
    for (let at = 0; at < name.length; at++) hash = (Math.imul(hash, 31) + name.charCodeAt(at)) | 0;
    return (hash ^ (hash >>> 16)) & (buckets - 1);
  };
  return columns.toSorted((a, b) => bucketOf(a) - bucketOf(b));
}

/** As the objects print that Connector/J gives with its default settings. */
function printAsJava({ kind, dataType, fullType, charset }: Column, cell: string): string {
  if (fullType === 'tinyint(1)') return String(cell !== '0');
  if (kind === 'bytes') return `[${Int8Array.from(Buffer.from(cell, 'latin1')).join(', ')}]`;
  if (kind === 'text' && charset?.startsWith('utf8')) return Buffer.from(cell, 'latin1').toString();
  if (dataType !== 'datetime') return cell;
  // LocalDateTime leaves out zeros at the end: of the fraction in threes, and then the seconds.
  const [whole = '', digits = ''] = cell.replace(' ', 'T').split('.');
  const fraction = digits.padEnd(6, '0').replace(/^0{6}$|000$/, '');
  return fraction === '' ? whole.replace(/:00$/, '') : `${whole}.${fraction}`;
}
