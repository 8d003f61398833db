import type { Link } from '../../driver/link.js';
import { quoteName } from '../../sql/text.js';
import type { Catalog, CatalogEntry, TableLock } from './catalog.js';
import type { QualifiedName, Table } from './table.js';

/** Covers a holder whose connection has died without our knowing. */
const MAX_UNCHECKED_MS = 1000;

interface Assumption {
  readonly entry: CatalogEntry;
  readonly lock: TableLock;
}

/**
 * The definitions that one local transaction works with, each known to be current.
 *
 * Asking the server costs two queries, once the table is locked. But DDL cannot run while any
 * transaction has a metadata lock on the table. So if another holds a checked definition at a
 * moment when we have our own lock, it is current for as long as we have had that lock and keep it.
 * A busy table is thus asked about once a second.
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

  /**
   * The caller must go on to read or write the table, and then call `confirm`. One that will do so
   * before it changes anything may take a definition of any age, since it can start again.
   */
  async assume(name: QualifiedName, lock: TableLock, anyAge = false): Promise<Table> {
    const sqlName = quoteName(name.schema, name.name);
    const entry = this.#known(sqlName) ? undefined : this.#catalog.cached(sqlName);
    if (entry === undefined || !(anyAge || isKeptCurrent(entry))) return this.open(name, lock);
    this.#assumed.set(sqlName, { entry, lock });
    return entry.table;
  }

  /** Makes no new assumption, so the caller need not touch the table. */
  async open(name: QualifiedName, lock: TableLock): Promise<Table> {
    const known = this.#known(quoteName(name.schema, name.name));
    return (known ?? this.#hold(await this.#catalog.check(this.#link, name, lock))).table;
  }

  /** Whether each assumed definition was the current one. After a failure none may be locked. */
  async confirm(after: 'use' | 'failure'): Promise<boolean> {
    let allCurrent = true;
    for (const [sqlName, { entry, lock }] of this.#assumed) {
      this.#assumed.delete(sqlName);
      const needed = after === 'use' ? undefined : lock;
      const current =
        needed === undefined && isKeptCurrent(entry)
          ? entry
          : await this.#catalog.check(this.#link, entry.table.definition, needed);
      allCurrent &&= current === entry;
      this.#hold(current);
    }
    return allCurrent;
  }

  /** Must come before anything that can free metadata locks, a rollback to a savepoint included. */
  release(): void {
    for (const entry of this.#held.values()) entry.holders--;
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

function isKeptCurrent({ holders, checkedAtMs }: CatalogEntry): boolean {
  return holders > 0 && performance.now() - checkedAtMs < MAX_UNCHECKED_MS;
}
