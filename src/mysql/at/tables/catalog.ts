import { quoteText } from '../../../common/quote-text.js';
import type { Link } from '../../driver/link.js';
import type { PrivatePool } from '../../driver/private-pool.js';
import { quoteName } from '../../sql/text.js';
import type { Server } from '../server.js';
import { readDefinition } from './read-definition.js';
import { type QualifiedName, Table, type TableDefinition } from './table.js';

/** A foreign key, seen from the table that it points at. */
export interface Referrer {
  readonly child: QualifiedName;
  readonly constraint: string;
  readonly onDelete: 'cascade' | 'set' | 'restrict';
  readonly cascadesOnUpdate: boolean;
}

/** One version of a table's definition. */
export interface CatalogEntry {
  readonly table: Table;
  readonly fingerprint: string;
  checkedAtMs: number;
  /** Open local transactions whose metadata locks keep this version current. */
  holders: number;
}

export type TableLock = 'FOR UPDATE' | 'LOCK IN SHARE MODE';

const MAX_CACHED_TABLES = 2000;

/**
 * What the database says about its tables. It reads information_schema on connections of its own:
 * on MySQL such a read would start the snapshot of the user's transaction too early.
 */
export class Catalog {
  readonly server: Server;
  readonly #pool: PrivatePool;
  readonly #entries = new Map<string, CatalogEntry>();
  readonly #referrers = new Map<string, { readAtMs: number; list: readonly Referrer[] }>();

  constructor(server: Server, pool: PrivatePool) {
    this.server = server;
    this.#pool = pool;
  }

  cached(sqlName: string): CatalogEntry | undefined {
    return this.#entries.get(sqlName);
  }

  /** Gives a table's definition as it is now. With no `lock`, the transaction must have one. */
  async check(link: Link, name: QualifiedName, lock?: TableLock): Promise<CatalogEntry> {
    const sqlName = quoteName(name.schema, name.name);
    if (lock) await link.send(`SELECT 1 FROM ${sqlName} WHERE FALSE ${lock}`);
    const [[[, created] = []], hasTriggers] = await Promise.all([
      link.readText(`SHOW CREATE TABLE ${sqlName}`),
      this.#hasTriggers(name),
    ]);
    const createText = (created ?? '').replace(/^(\) ENGINE=\w+) AUTO_INCREMENT=\d+/m, '$1');
    const fingerprint = `${String(hasTriggers)} ${createText}`;

    let entry = this.#entries.get(sqlName);
    // A privilege can be granted with no change to the table.
    if (entry?.fingerprint !== fingerprint || entry.table.definition.triggers === 'hidden') {
      const definition = await this.#pool.use((own) =>
        readDefinition(own, this.server, name, { createText, hasTriggers }),
      );
      entry = this.#entryFor(sqlName, fingerprint, definition);
    }
    entry.checkedAtMs = performance.now();
    return entry;
  }

  /** The foreign keys that point at a table. No lock on that table keeps them from changing. */
  async referrers({ definition, sqlName }: Table, maxAgeMs: number): Promise<readonly Referrer[]> {
    const readAtMs = performance.now();
    const cached = this.#referrers.get(sqlName);
    if (cached !== undefined && readAtMs - cached.readAtMs < maxAgeMs) return cached.list;

    const rows = await this.#read(
      'SELECT constraint_schema, table_name, constraint_name, delete_rule, update_rule, ' +
        'unique_constraint_schema, referenced_table_name ' +
        'FROM information_schema.referential_constraints ' +
        "WHERE constraint_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema') " +
        `AND referenced_table_name = ${quoteText(definition.name)}`,
    );
    const fold = (name: string | null | undefined): string => this.server.foldName(name ?? '');
    const list = rows
      .filter((row) => fold(row[5]) === definition.schema && fold(row[6]) === definition.name)
      .map(([schema, name, constraint, onDelete, onUpdate]) => ({
        child: { schema: fold(schema), name: fold(name) },
        constraint: constraint ?? '',
        onDelete: actionOf(onDelete),
        cascadesOnUpdate: actionOf(onUpdate) !== 'restrict',
      }));
    if (this.#referrers.size >= MAX_CACHED_TABLES) this.#referrers.clear();
    this.#referrers.set(sqlName, { readAtMs, list });
    return list;
  }

  async isStoredFunction({ schema, name }: QualifiedName): Promise<boolean> {
    const rows = await this.#read(
      "SELECT 1 FROM information_schema.routines WHERE routine_type <> 'PROCEDURE' " +
        `AND routine_schema = ${quoteText(schema)} AND routine_name = ${quoteText(name)}`,
    );
    return rows.length > 0;
  }

  /** Whether any database has this package of MariaDB's. A call of its function looks like `db.f()`. */
  async isPackage(name: string): Promise<boolean> {
    const rows = await this.#read(
      "SELECT 1 FROM information_schema.routines WHERE routine_type LIKE 'PACKAGE%' " +
        `AND routine_name = ${quoteText(name)}`,
    );
    return rows.length > 0;
  }

  /** Their bodies, which MariaDB keeps from a user who lacks the TRIGGER privilege. */
  async triggersBeforeInsert(table: QualifiedName): Promise<(string | undefined)[]> {
    const rows = await this.#read(
      `SELECT action_statement ${fromTriggersOf(table)} ` +
        "AND action_timing = 'BEFORE' AND event_manipulation = 'INSERT'",
    );
    return rows.map(([body]) => body ?? undefined);
  }

  /** One version has one entry, however many transactions read it at once. */
  #entryFor(sqlName: string, fingerprint: string, definition: TableDefinition): CatalogEntry {
    const known = this.#entries.get(sqlName);
    if (
      known?.fingerprint === fingerprint &&
      known.table.definition.triggers === definition.triggers
    ) {
      return known;
    }
    const table = new Table(definition, this.server.statementBytes);
    const entry = { table, fingerprint, checkedAtMs: 0, holders: 0 };
    if (this.#entries.size >= MAX_CACHED_TABLES) this.#entries.clear();
    // A temporary table belongs to one connection, and may hide a real one.
    if (definition.problem === undefined) this.#entries.set(sqlName, entry);
    else this.#entries.delete(sqlName);
    return entry;
  }

  async #hasTriggers(table: QualifiedName): Promise<boolean> {
    return (await this.#read(`SELECT 1 ${fromTriggersOf(table)}`)).length > 0;
  }

  #read(query: string): Promise<(string | null)[][]> {
    return this.#pool.use((link) => link.readText(query));
  }
}

function fromTriggersOf({ schema, name }: QualifiedName): string {
  return (
    'FROM information_schema.triggers ' +
    `WHERE event_object_schema = ${quoteText(schema)} AND event_object_table = ${quoteText(name)}`
  );
}

function actionOf(rule: string | null | undefined): Referrer['onDelete'] {
  if (rule === 'CASCADE') return 'cascade';
  return rule === 'SET NULL' ? 'set' : 'restrict';
}
