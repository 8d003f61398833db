import { quoteText } from '../../../common/quote-text.js';
import type { Cell, Row } from '../../driver/link.js';
import { quoteName } from '../../sql/text.js';
import { cellExpression, type Column, columnReference, comparand } from './column.js';

export interface QualifiedName {
  readonly schema: string;
  readonly name: string;
}

export interface KeyPart {
  readonly indexName: string;
  /** Undefined where the index is on an expression. */
  readonly column: Column | undefined;
  readonly prefixLength: number | undefined;
}

export type UniqueKey = readonly KeyPart[];

export interface ForeignKey {
  readonly name: string;
  readonly columns: readonly Column[];
  readonly parent: QualifiedName;
  readonly parentColumns: readonly string[];
}

export interface TableDefinition extends QualifiedName {
  /** Every column, in order. */
  readonly declared: readonly Column[];
  /** The primary key comes first, if there is one. */
  readonly uniqueKeys: readonly UniqueKey[];
  readonly primaryKey: readonly Column[];
  readonly indexed: ReadonlySet<Column>;
  readonly foreignKeys: readonly ForeignKey[];
  readonly isView: boolean;
  /** Why no change to the table could be undone, if that is so. */
  readonly problem: { readonly reason: string; readonly cure: string } | undefined;
  /** `hidden` when the user lacks the privilege to see them. */
  readonly triggers: 'none' | 'some' | 'hidden';
}

/**
 * A table, and the shape of its rows as we read them: a cell for each of `columns`, and then the
 * collation weight of each text part of a unique key.
 */
export class Table {
  readonly definition: TableDefinition;
  readonly sqlName: string;
  /** The columns that an image holds. A generated one is needed only if it is indexed. */
  readonly columns: readonly Column[];
  readonly #positions = new Map<Column | KeyPart, number>();
  readonly #weighted: readonly KeyPart[];
  readonly #maxBytes: number;
  #plainSelectList: string | undefined;

  constructor(definition: TableDefinition, maxBytes: number) {
    this.definition = definition;
    this.#maxBytes = maxBytes;
    this.sqlName = quoteName(definition.schema, definition.name);
    this.columns = definition.declared.filter(
      (column) => !column.generated || definition.indexed.has(column),
    );
    this.#weighted = definition.uniqueKeys.flat().filter(({ column }) => column?.kind === 'text');
    [...this.columns, ...this.#weighted].forEach((item, index) => this.#positions.set(item, index));
  }

  get rowLength(): number {
    return this.#positions.size;
  }

  /** Column names are equal whatever their case. */
  column(name: string): Column | undefined {
    const wanted = name.toLowerCase();
    return this.definition.declared.find((column) => column.name.toLowerCase() === wanted);
  }

  /** A column's cell, or the weight of a text key part. */
  cell(row: Row, of: Column | KeyPart): Cell {
    return row[this.#positions.get(of) ?? -1] ?? null;
  }

  cells(row: Row, columns: readonly Column[]): Cell[] {
    return columns.map((column) => this.cell(row, column));
  }

  keyOf(row: Row): Cell[] {
    return this.cells(row, this.definition.primaryKey);
  }

  /** Tells rows apart by the bytes of their primary key. */
  identify(row: Row): string {
    return JSON.stringify(this.keyOf(row));
  }

  changedColumns(before: Row, after: Row): Column[] {
    return this.columns.filter((_, index) => before[index] !== after[index]);
  }

  /** With `keysOnly` a row has the same shape, but NULL in all but its primary key. */
  selectList(qualifier?: string, keysOnly = false): string {
    if (qualifier !== undefined || keysOnly) return this.#selectList(qualifier, keysOnly);
    return (this.#plainSelectList ??= this.#selectList(undefined, false));
  }

  #selectList(qualifier: string | undefined, keysOnly: boolean): string {
    const wanted = (column: Column | undefined): column is Column =>
      column !== undefined && (!keysOnly || this.definition.primaryKey.includes(column));
    return [
      ...this.columns.map((column) =>
        wanted(column)
          ? cellExpression(column, columnReference(column, qualifier), this.#maxBytes)
          : 'NULL',
      ),
      ...this.#weighted.map(({ column, prefixLength }) =>
        wanted(column) ? weightExpression(column, prefixLength, qualifier) : 'NULL',
      ),
    ].join(', ');
  }
}

/** Texts that the index counts as equal get the same weight, whatever spaces trail them. */
function weightExpression(column: Column, prefixLength?: number, qualifier?: string): string {
  const whole = columnReference(column, qualifier);
  const text = prefixLength === undefined ? whole : `LEFT(${whole}, ${prefixLength})`;
  const space = `CONVERT(' ' USING ${column.charset ?? ''}) COLLATE ${quoteName(column.collation ?? '')}`;
  const weight = `TRIM(TRAILING WEIGHT_STRING(${space}) FROM WEIGHT_STRING(RTRIM(${text})))`;
  // Under MariaDB's sql_mode = ORACLE, trimming gives NULL for the empty weight of a blank text.
  return `IFNULL(${weight}, LEFT(WEIGHT_STRING(${text}), 0))`;
}

/** A condition that holds for rows whose columns equal one of the tuples. */
export function matching(
  columns: readonly Column[],
  tuples: readonly (readonly Cell[])[],
  qualifier?: string,
): string {
  const [only] = columns;
  if (only === undefined || tuples.length === 0) return 'FALSE';
  if (columns.length === 1 && !tuples.some(([cell = null]) => irregularDate(only, cell))) {
    const values = tuples.flatMap(([cell = null]) => spellings(only, cell));
    return `${columnReference(only, qualifier)} IN (${values.join(', ')})`;
  }
  // MariaDB would not use the index for `(a, b) IN (...)` in an UPDATE or DELETE.
  const equalities = tuples.map((tuple) =>
    columns.map((column, at) => equality(column, tuple[at] ?? null, qualifier)).join(' AND '),
  );
  return `(${equalities.join(' OR ')})`;
}

/** Under a strict sql_mode, MySQL finds no row by a date that the mode would not let it store. */
function equality(column: Column, cell: Cell, qualifier: string | undefined): string {
  const reference = columnReference(column, qualifier);
  const date = irregularDate(column, cell);
  if (date !== undefined) {
    return `LEFT(CAST(${reference} AS CHAR), ${date.length}) = ${quoteText(date)}`;
  }
  const values = spellings(column, cell);
  return `${reference} ${values.length > 1 ? `IN (${values.join(', ')})` : `= ${values.join()}`}`;
}

/** PAD_CHAR_TO_FULL_LENGTH gives a CHAR its spaces back, and a NO PAD collation counts them. */
function spellings(column: Column, cell: Cell): string[] {
  const { dataType, collation = '', maxLength = 0 } = column;
  const value = comparand(column, cell);
  if (cell === null || dataType !== 'char' || !/_0900_|_nopad_/.test(collation)) return [value];
  const isFull = cell.length === maxLength && /^[ -~]*$/.test(cell);
  return isFull ? [value] : [value, `RPAD(${value}, ${maxLength}, ' ')`];
}

/** The text of a date that is in no calendar, such as the zero date or 30 February. */
function irregularDate(column: Column, cell: Cell): string | undefined {
  if (cell === null || !['date', 'datetime', 'timestamp'].includes(column.dataType))
    return undefined;
  if (column.kind === 'timestamp') return Number(cell) === 0 ? '0000-00-00' : undefined;
  const day = cell.slice(0, 10);
  const parsed = new Date(day);
  const exists = !Number.isNaN(parsed.getTime()) && parsed.toISOString().startsWith(day);
  return exists && !day.startsWith('0000') ? undefined : cell;
}

/** Few enough keys for one statement that the optimizer still looks each one up. */
const KEYS_PER_STATEMENT = 500;

export function* batches<Item>(
  items: readonly Item[],
  size = KEYS_PER_STATEMENT,
): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

export function displayName({ schema, name }: QualifiedName): string {
  return `${schema}.${name}`;
}
