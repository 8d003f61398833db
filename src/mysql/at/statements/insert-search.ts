import type { Cell, Row } from '../../driver/link.js';
import { getOrAdd } from '../../../common/get-or-add.js';
import { type Column, columnReference, literal, trimmed } from '../tables/column.js';
import { batches, type KeyPart, matching, type UniqueKey } from '../tables/table.js';
import type { KeyValue } from './key-casts.js';

interface Lookup {
  readonly parts: readonly (KeyPart & { readonly column: Column })[];
  readonly tuples: Cell[][];
}

export interface Condition {
  readonly where: string;
  /** The index to read. A scan of a small table would lock other people's rows. */
  readonly indexName: string | undefined;
}

/** How to find the rows that share a unique value with the rows of an INSERT. */
export interface Search {
  readonly rowCount: number;
  /** For each row, what is known of its unique values. Equal texts are equal values of one key. */
  readonly valuesByRow: readonly (readonly string[])[];
  /** Together these match every such row, and perhaps others. */
  readonly conditions: readonly Condition[];
  /** They match no others. */
  readonly exact: boolean;
  /** For some row, no part of some key is known, so its conflicts cannot be found. */
  readonly blind: boolean;
  /** How many rows get an auto-increment value. */
  readonly generated: number;
  /** How many rows the conditions would not find once they are inserted. */
  readonly unfindable: number;
  /** Whether the generated values are sure to be consecutive. An explicit one can make them jump. */
  readonly consecutive: boolean;
  /** Whether the conditions and the generated values together find every new row. */
  readonly complete: boolean;
}

export function planSearch(
  keys: readonly UniqueKey[],
  columns: readonly Column[],
  rows: readonly (readonly KeyValue[])[],
): Search {
  const lookups = new Map<string, Lookup>();
  const search = { exact: true, blind: false, generated: 0, unfindable: 0 };
  const valuesByRow: string[][] = [];
  let anyLost = false;

  for (const row of rows) {
    const uniqueValues: string[] = [];
    for (const [keyIndex, key] of keys.entries()) {
      const values = key.map(({ column }) => (column && row[columns.indexOf(column)]) ?? 'unknown');
      if (values.some(collidesWithNothing)) continue;
      const known = key.flatMap(({ column, ...part }, index) => {
        const value = values[index];
        return column && typeof value === 'object'
          ? [{ ...part, column, index, cell: value.cell }]
          : [];
      });
      search.exact &&= known.length === key.length;
      search.blind ||= known.length === 0;
      if (known.length === 0) continue;
      const shape = `${keyIndex}:${known.map(({ index }) => index).join()}`;
      const tuple = known.map(({ cell }) => cell);
      getOrAdd(lookups, shape, () => ({ parts: known, tuples: [] })).tuples.push(tuple);
      uniqueValues.push(shape + JSON.stringify(tuple));
    }
    valuesByRow.push(uniqueValues);
    const findable = uniqueValues.length > 0;
    if (row.includes('generated')) search.generated++;
    if (!findable) search.unfindable++;
    anyLost ||= !findable && !row.includes('generated');
  }
  const conditions = [...lookups.values()].flatMap(({ parts, tuples }) =>
    [...batches(tuples)].map((batch) => ({
      where: conditionFor(parts, batch),
      indexName: parts[0]?.indexName,
    })),
  );
  const consecutive = search.generated <= 1 || search.generated === rows.length;
  const complete = !anyLost && (search.unfindable === 0 || consecutive);
  return { ...search, conditions, valuesByRow, rowCount: rows.length, consecutive, complete };
}

function collidesWithNothing(value: KeyValue): boolean {
  return typeof value === 'object' ? value.cell === null : value !== 'unknown';
}

function conditionFor(parts: Lookup['parts'], tuples: readonly Row[]): string {
  if (parts.every(({ prefixLength }) => prefixLength === undefined)) {
    return matching(
      parts.map(({ column }) => column),
      tuples,
    );
  }
  const equality = ({ column, prefixLength }: Lookup['parts'][number], cell: Cell): string => {
    const cut = (value: string): string => {
      const part = prefixLength === undefined ? value : `LEFT(${value}, ${prefixLength})`;
      // PAD_CHAR_TO_FULL_LENGTH pads the column and not the literal.
      return column.dataType === 'char' ? trimmed(part) : part;
    };
    return `${cut(columnReference(column))} = ${cut(literal(column, cell))}`;
  };
  const alternatives = tuples.map((tuple) =>
    parts.map((part, index) => equality(part, tuple[index] ?? null)).join(' AND '),
  );
  return `(${alternatives.join(' OR ')})`;
}
