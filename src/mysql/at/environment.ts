import type { Lock } from '../../client/index.js';
import type { PrivatePool } from '../driver/private-pool.js';
import type { LockKeys } from './lock-keys.js';
import type { AtSettings } from './options.js';
import type { Server } from './server.js';
import type { Catalog, Referrer } from './tables/catalog.js';
import type { QualifiedName, Table } from './tables/table.js';

/** What all the connections to one database share: its definitions, and the pool's options. */
export class Environment {
  readonly server: Server;
  readonly settings: AtSettings;
  /** Connections that see only committed rows, and never wait for a row lock. */
  readonly observers: PrivatePool;
  readonly catalog: Catalog;

  constructor(server: Server, settings: AtSettings, observers: PrivatePool, catalog: Catalog) {
    this.server = server;
    this.settings = settings;
    this.observers = observers;
    this.catalog = catalog;
  }

  referrers(table: Table, maxAgeMs = 0): Promise<readonly Referrer[]> {
    return this.catalog.referrers(table, Math.max(maxAgeMs, this.settings.foreignKeyCacheMs));
  }

  allowsTriggers(table: QualifiedName): boolean {
    return this.#lists(this.settings.allowTriggers, table, this.server.foldName);
  }

  allowsFunction(name: QualifiedName): boolean {
    return this.#lists(this.settings.allowFunctions, name, (text) => text.toLowerCase());
  }

  /** The locks as the coordinator takes them. */
  scoped(locks: LockKeys): Lock[] {
    const { lockScope } = this.settings;
    return locks.groups((schema) => {
      if (lockScope === undefined) return schema;
      return schema === this.server.home ? lockScope : `${lockScope}/${schema}`;
    });
  }

  #lists(
    list: readonly string[],
    { schema, name }: QualifiedName,
    fold: (text: string) => string,
  ): boolean {
    const spellings = [`${schema}.${name}`, ...(schema === this.server.home ? [name] : [])].map(
      fold,
    );
    return list.some((entry) => spellings.includes(fold(entry)));
  }
}
