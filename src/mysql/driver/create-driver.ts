import mysql, { type Connection, type ConnectionOptions, type PoolOptions } from 'mysql2';
import type { Pool } from 'mysql2/promise';
import { invalid } from '../../client/arguments.js';
import { QuorateError } from '../../client/index.js';
import { parseDatabaseUrl } from '../address.js';
import { inCallersContext } from './call.js';
import { handlerOf, interceptPool, type PoolHandler } from './intercept-pool.js';

/** The part of the `mysql2` module that ORMs use. */
export interface Driver extends Pick<typeof mysql, 'escape' | 'escapeId' | 'format' | 'raw'> {
  createConnection(options: ConnectionOptions | string): Connection;
  createPool(options: PoolOptions | string): mysql.Pool;
  createPoolCluster(): never;
}

/** What mysql2's pools have beyond their published types. */
interface PoolInternals {
  readonly _closed: boolean;
  readonly config: {
    readonly connectionLimit: number;
    readonly connectionConfig: ConnectionOptions;
  };
}

/** An ORM's own connections that have the same options. */
interface Family {
  readonly handler: PoolHandler;
  /** The statement with which the ORM sets each one's time zone. */
  setTimeZone?: string;
}

const { ConnectionConfig } = mysql as unknown as {
  ConnectionConfig: new (options: ConnectionOptions) => ConnectionOptions;
};

const SET_TIME_ZONE = /^SET time_zone = '[^'\\]*'$/;
const SELECT_VERSION = /^SELECT VERSION\(\) AS `?version`?$/i;

/**
 * Creates a stand-in for the `mysql2` module, for ORMs that make their own connections. These have
 * the ORM's options, and take part in global transactions as those of `pool` do, until it ends.
 *
 * @param pool From `createAtPool` or `createXaPool`, for the database that the ORM connects to.
 * @example
 * const pool = await createAtPool(tc, url);
 * const sequelize = new Sequelize(url, { dialectModule: createDriver(pool) });
 */
export function createDriver(pool: Pool): Driver {
  const core = (pool as Partial<Pool> | null | undefined)?.pool;
  const parent = core && handlerOf(core);
  if (!core || !parent) {
    throw invalid('The argument', 'what createAtPool() or createXaPool() resolves to', pool);
  }
  const internals = core as unknown as PoolInternals;
  const families = new Map<string, Family>();

  const familyOf = (options: ConnectionOptions): Family => {
    const key = fingerprint(options);
    const known = families.get(key);
    if (known) return known;
    // An XA branch must not queue for a connection. Its caller holds one of the ORM's, which the
    // branches ahead of it need in order to finish.
    const limits = { connectionLimit: internals.config.connectionLimit, waitForConnections: false };
    const family: Family = {
      handler: parent.variant({ ...options, ...limits }, (connection) => {
        // The server has accepted it before, so it fails only if the connection does.
        if (family.setTimeZone) connection.query(family.setTimeZone, () => undefined);
        core.emit('connection', connection);
      }),
    };
    families.set(key, family);
    return family;
  };

  return {
    escape: mysql.escape,
    escapeId: mysql.escapeId,
    format: mysql.format,
    raw: mysql.raw,

    createConnection(given) {
      const options = readOptions(internals, given);
      return openConnection(familyOf(options), options);
    },

    createPool(given) {
      const options = readOptions(internals, given);
      const created = mysql.createPool({ ...options });
      const announce = (connection: Connection): void =>
        void created.emit('connection', connection);
      interceptPool(created, parent.variant(options, announce));
      return created;
    },

    createPoolCluster() {
      throw new QuorateError(
        'INVALID_ARGUMENT',
        'A driver serves one server, so it has no pool clusters. Turn replication off, and read ' +
          'from replicas through a second instance of the ORM, with plain mysql2.',
      );
    },
  };
}

function openConnection(family: Family, options: ConnectionOptions): Connection {
  const { handler } = family;
  // A socket keeps the async context that it was opened in for life, so it is opened in none.
  const connection = handler.detached(() => mysql.createConnection({ ...options }));
  handler.attach(connection);

  // Whoever waits for the 'connect' event is still in their transaction when it comes.
  const emit = connection.emit.bind(connection);
  let emitConnect = inCallersContext(emit);
  connection.emit = (event, ...args: unknown[]) => {
    if (event !== 'connect') return emit(event, ...args);
    const once = emitConnect;
    emitConnect = emit;
    return once(event, ...args);
  };

  // An ORM sets up a connection in the context of any caller, whose transaction may have ended.
  const methods = connection as unknown as { query: (...args: unknown[]) => unknown };
  const { query } = methods;
  methods.query = (first, ...rest) => {
    const text = String((first as { sql?: unknown } | undefined)?.sql ?? first);
    if (SET_TIME_ZONE.test(text)) family.setTimeZone ??= text;
    else if (!SELECT_VERSION.test(text)) return (methods.query = query)(first, ...rest);
    const args = rest.map((arg) =>
      typeof arg === 'function' ? inCallersContext(arg as () => unknown) : arg,
    );
    return handler.detached(() => query(first, ...args));
  };
  return connection;
}

/** Phase two goes to the pool's database, and would find nothing to undo if writes went elsewhere. */
function readOptions(pool: PoolInternals, given: PoolOptions | string): PoolOptions {
  if (pool._closed) {
    throw new QuorateError(
      'INVALID_ARGUMENT',
      "The driver's pool has ended. Close the ORM first, and then end the pool.",
    );
  }
  // Knex hides the password from a spread.
  const options =
    typeof given === 'string' ? { uri: given } : { ...given, password: given.password };
  if (options.uri) parseDatabaseUrl(options.uri);
  const [own, pools] = [new ConnectionConfig({ ...options }), pool.config.connectionConfig];
  if (addressOf(own) === addressOf(pools)) return options;
  throw new QuorateError(
    'INVALID_ARGUMENT',
    `The driver's pool is for ${addressOf(pools)}, but the connection is for ${addressOf(own)}. ` +
      'Give both the same address and database, spelled the same way.',
  );
}

function addressOf({ socketPath, host = '', port = 0, database = '' }: ConnectionOptions): string {
  return `${socketPath ?? `${host}:${port}`}/${database}`;
}

/** The same for each connection of one ORM, which makes the objects anew and may rotate passwords. */
function fingerprint(options: ConnectionOptions): string {
  return JSON.stringify({ ...options, password: undefined }, (key, value: unknown) => {
    const opaque = key !== '' && value instanceof Object && !Array.isArray(value);
    return opaque ? typeof value : value;
  });
}
