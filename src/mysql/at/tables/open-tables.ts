import type { Link } from '../../driver/link.js';
import { quoteName } from '../../sql/text.js';
import type { Catalog, CatalogEntry, TableLock } from './catalog.js';
import type { QualifiedName, Table } from './table.js';

/** Covers a holder whose connection has died without our knowing. */
const MAX_UNCHECKED_MS = 1000;

interface Assumption {
  readonly entry: CatalogEntry;
  readonly gaps: number;
  readonly lock: TableLock;
}

/**
 * The definitions that one local transaction works with, each known to be current.
 *
 * Asking the server costs three queries. But DDL cannot run while any transaction has a metadata
 * lock on the table. So if others held a checked definition from before we assumed it until after
 * we had our own lock, it is still current. A busy table is thus asked about once a second.
 */
export class OpenTables {
  readonly #catalog: Catalog;
  readonly #link: Link;
  readonly #held = new Map<string, CatalogEntry>();
  readonly #assumed = new Map<string, Assumption>();

  constructor(catalog: Catalog, link: Link) {
    this.#catalog = catalog;
    this.#link = link;
  }

  /** The caller must go on to read or write the table, and then call `confirm`. */
  async assume(name: QualifiedName, lock: TableLock = 'FOR UPDATE'): Promise<Table> {
    const sqlName = quoteName(name.schema, name.name);
    const entry = this.#known(sqlName) ? undefined : this.#catalog.cached(sqlName);
    if (entry?.holders && performance.now() - entry.checkedAtMs < MAX_UNCHECKED_MS) {
      this.#assumed.set(sqlName, { entry, gaps: entry.gaps, lock });
      return entry.table;
    }
    return this.open(name, lock);
  }

  /** Makes no new assumption, so the caller need not touch the table. */
  async open(name: QualifiedName, lock: TableLock): Promise<Table> {
    const known = this.#known(quoteName(name.schema, name.name));
    return (known ?? this.#hold(await this.#catalog.check(this.#link, name, lock))).table;
  }

  /** Whether each assumed definition was the current one. */
  async confirm(): Promise<boolean> {
    let allCurrent = true;
    for (const [sqlName, { entry, gaps, lock }] of this.#assumed) {
      this.#assumed.delete(sqlName);
      const current =
        entry.gaps === gaps
          ? entry
          : await this.#catalog.check(this.#link, entry.table.definition, lock);
      allCurrent &&= current.fingerprint === entry.fingerprint;
      this.#hold(current);
    }
    return allCurrent;
  }

  /** Must come before anything that can free metadata locks, a rollback to a savepoint included. */
  release(): void {
    for (const entry of this.#held.values()) if (--entry.holders === 0) entry.gaps++;
    this.#held.clear();
    this.#assumed.clear();
  }

  #known(sqlName: string): CatalogEntry | undefined {
    return this.#held.get(sqlName) ?? this.#assumed.get(sqlName)?.entry;
  }

  #hold(entry: CatalogEntry): CatalogEntry {
    entry.holders++;
    this.#held.set(entry.table.sqlName, entry);
    return entry;
  }
}
