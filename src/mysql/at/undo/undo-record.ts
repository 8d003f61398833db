// The undo record: Seata's JSON shape, with values that lose nothing. docs/at.md describes it.
import { isUtf8 } from 'node:buffer';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import { NeedsAttentionError } from '../../../client/index.js';
import type { Cell, Row } from '../../driver/link.js';
import type { Effect, RowChange } from '../journal.js';
import { cellMeaning, type Column } from '../tables/column.js';
import type { Table } from '../tables/table.js';

export const RECORD_VERSION = 1;
const COMPRESS_ABOVE_BYTES = 16 * 1024;
const MAX_RECORD_BYTES = 512 * 1024 * 1024;

export interface BranchName {
  readonly xid: string;
  readonly branchId: number;
}

export interface Field {
  readonly name: string;
  /** From java.sql.Types. */
  readonly type: number;
  readonly value: string | number | null;
  readonly encoding?: 'base64';
}

interface Image {
  readonly tableName: string;
  readonly rows: readonly { readonly fields: readonly Field[] }[];
}

export interface UndoItem {
  readonly sqlType: 'INSERT' | 'UPDATE' | 'DELETE';
  /** Absent for the database that holds the record. */
  readonly schemaName?: string | undefined;
  readonly tableName: string;
  readonly primaryKey: readonly string[];
  /** What each field's value means, in the order of the fields. */
  readonly columnTypes: readonly string[];
  readonly beforeImage: Image;
  readonly afterImage: Image;
}

export interface UndoRecord extends BranchName {
  readonly version: number;
  readonly undoItems: readonly UndoItem[];
}

export async function encodeRecord(
  { xid, branchId }: BranchName,
  effects: readonly Effect[],
  home: string,
): Promise<Buffer> {
  const undoItems = effects.flatMap(({ changes }) =>
    [...changes].flatMap(([table, rows]) => itemsFor(table, rows, home)),
  );
  const record: UndoRecord = { version: RECORD_VERSION, branchId, xid, undoItems };
  const json = Buffer.from(JSON.stringify(record));
  return json.length > COMPRESS_ABOVE_BYTES ? promisify(gzip)(json, { level: 1 }) : json;
}

export function isCompressed(stored: Buffer): boolean {
  return stored[0] === 0x1f && stored[1] === 0x8b;
}

export async function decodeRecord(stored: Buffer): Promise<UndoRecord> {
  let record: Partial<UndoRecord> | null;
  try {
    const json = isCompressed(stored)
      ? await promisify(gunzip)(stored, { maxOutputLength: MAX_RECORD_BYTES })
      : stored;
    record = JSON.parse(json.toString()) as Partial<UndoRecord> | null;
  } catch (cause) {
    throw new NeedsAttentionError('The undo record is damaged, so nothing was undone.', undefined, {
      cause,
    });
  }
  if (record?.version === RECORD_VERSION) return record as UndoRecord;
  // It is tried again, perhaps on an instance that has been upgraded.
  throw new Error(
    `The undo record has version ${record?.version ?? 'none'}, and this Quorate reads version ` +
      `${RECORD_VERSION}. Upgrade this service.`,
  );
}

function itemsFor(table: Table, changes: readonly RowChange[], home: string): UndoItem[] {
  const { schema, name: tableName, primaryKey } = table.definition;
  const image = (rows: readonly (Row | undefined)[]): Image => ({
    tableName,
    rows: rows.flatMap((row) =>
      row
        ? [{ fields: table.columns.map((column, index) => toField(column, row[index] ?? null)) }]
        : [],
    ),
  });
  return (['DELETE', 'UPDATE', 'INSERT'] as const).flatMap((sqlType) => {
    const rows = changes.filter((change) => sqlTypeOf(change) === sqlType);
    if (rows.length === 0) return [];
    return {
      sqlType,
      schemaName: schema === home ? undefined : schema,
      tableName,
      primaryKey: primaryKey.map(({ name }) => name),
      columnTypes: table.columns.map(cellMeaning),
      beforeImage: image(rows.map(({ before }) => before)),
      afterImage: image(rows.map(({ after }) => after)),
    };
  });
}

function sqlTypeOf({ before, after }: RowChange): UndoItem['sqlType'] {
  if (before === undefined) return 'INSERT';
  return after === undefined ? 'DELETE' : 'UPDATE';
}

// eslint-disable-next-line no-control-regex -- JSON would spend six bytes on each of these.
const CONTROL_CHARACTERS = /[\0-\x08\x0b\x0e-\x1f]/;

export function toField({ name, jdbcType: type, kind }: Column, cell: Cell): Field {
  if (cell === null) return { name, type, value: null };
  if (kind === 'integer' || kind === 'coded') {
    return { name, type, value: Number.isSafeInteger(Number(cell)) ? Number(cell) : cell };
  }
  if (kind !== 'bytes' && /^[ -~]*$/.test(cell)) return { name, type, value: cell };
  const bytes = Buffer.from(cell, 'latin1');
  if (kind !== 'bytes' && isUtf8(bytes) && !CONTROL_CHARACTERS.test(cell)) {
    return { name, type, value: bytes.toString() };
  }
  return { name, type, value: bytes.toString('base64'), encoding: 'base64' };
}

export function toCell({ value, encoding }: Field): Cell {
  if (typeof value !== 'string') return value === null ? null : String(value);
  return Buffer.from(value, encoding ?? 'utf8').toString('latin1');
}
