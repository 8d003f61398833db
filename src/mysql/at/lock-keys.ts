// How global locks are spelled. Everything that writes a database must agree on this.
//
//   scope   the schema's name
//   row     table:17          table:17_4          table:~0e330e4a
//   value   table(email):~0e330e4a
//
// Seata's clients spell a key of one integer in the same way. Text is spelled by its collation weight, so
// that two spellings of one row are one lock, and in hex, so that it cannot hold a separator.
import { createHash } from 'node:crypto';
import { getOrAdd } from '../../common/get-or-add.js';
import type { Row } from '../driver/link.js';
import { javaLocksOf } from './java-locks.js';
import type { KeyPart, Table, UniqueKey } from './tables/table.js';

/** Longer values are hashed, so that a branch has room for a great many. */
const MAX_SPELLED_BYTES = 16;

export class LockKeys {
  readonly #bySchema = new Map<string, Set<string>>();
  readonly #javaLocks: boolean;

  /** With `javaLocks`, a row is also locked under the name that Seata's Java client gives it. */
  constructor({ javaLocks } = { javaLocks: false }) {
    this.#javaLocks = javaLocks;
  }

  get empty(): boolean {
    return this.#bySchema.size === 0;
  }

  get size(): number {
    return [...this.#bySchema.values()].reduce((sum, keys) => sum + keys.size, 0);
  }

  addRow(table: Table, row: Row): void {
    const { schema, name, uniqueKeys } = table.definition;
    const [primaryKey = []] = uniqueKeys;
    this.#add(schema, `${name}:${spell(table, row, primaryKey) ?? ''}`);
    if (!this.#javaLocks) return;
    for (const key of javaLocksOf(table, row)) this.#add(schema, `${name}:${key}`);
  }

  /**
   * Adds the unique values that a change frees or takes. If another transaction took a freed
   * value, the undo could not put the old row back.
   */
  addUniqueValues(table: Table, before: Row | undefined, after: Row | undefined): void {
    const { schema, name, uniqueKeys } = table.definition;
    for (const key of uniqueKeys.slice(1)) {
      const [freed, taken] = [before, after].map((row) => row && spell(table, row, key));
      if (freed === taken) continue;
      const columns = key.map(({ column }) => column?.name.toLowerCase()).join(',');
      for (const value of [freed, taken]) {
        if (value !== undefined) this.#add(schema, `${name}(${columns}):${value}`);
      }
    }
  }

  addAll(other: LockKeys): void {
    for (const [schema, keys] of other.#bySchema) for (const key of keys) this.#add(schema, key);
  }

  groups(scopeOf: (schema: string) => string): { scope: string; keys: string[] }[] {
    return [...this.#bySchema].map(([schema, keys]) => ({
      scope: scopeOf(schema),
      keys: [...keys],
    }));
  }

  #add(schema: string, key: string): void {
    getOrAdd(this.#bySchema, schema, () => new Set()).add(key);
  }
}

/** Undefined if a part is NULL, since such a value collides with nothing, or is an expression. */
function spell(table: Table, row: Row, key: UniqueKey): string | undefined {
  const parts = key.map((part) => spellPart(table, row, part));
  return parts.includes(undefined) ? undefined : parts.join('_');
}

function spellPart(table: Table, row: Row, part: KeyPart): string | undefined {
  const cell = part.column && table.cell(row, part.column);
  if (cell === undefined || cell === null) return undefined;
  switch (part.column?.kind) {
    case 'text':
      return spellBytes(table.cell(row, part) ?? cell);
    case 'bytes':
      return spellBytes(cell.slice(0, part.prefixLength));
    default:
      return cell === '-0' ? '0' : cell;
  }
}

function spellBytes(cell: string): string {
  const bytes = Buffer.from(cell, 'latin1');
  if (bytes.length <= MAX_SPELLED_BYTES) return `~${bytes.toString('hex')}`;
  return `#${createHash('sha256').update(bytes).digest('base64').slice(0, 22)}`;
}
