import type {
  Connection,
  FieldPacket,
  Pool,
  PoolConnection,
  PoolOptions,
  QueryOptions,
} from 'mysql2';
import { Call, type Callback, inCallersContext, type Reply } from './call.js';
import type { Session } from './intercept-connection.js';

/** Takes a connection, runs a statement on it and releases it. */
export type SendToPool = (options: QueryOptions) => Promise<Reply>;

export interface PoolHandler {
  /** Whether a call made now, in the current async context, must go through `run`. */
  readonly active: boolean;
  /** Is called once for each new connection, before anyone else sees it. */
  attach(connection: Connection): Session;
  /** Runs a function in an async context that has no transaction. */
  detached<Result>(work: () => Result): Result;
  /** Takes over a call on the pool itself, or gives undefined to leave it to mysql2. */
  run(call: Call, send: SendToPool): Promise<Reply> | undefined;
  /**
   * A handler for more connections to the same database, which have other options. It announces
   * those that it opens to run their statements on. It ends with this one, or by itself.
   */
  variant(options: PoolOptions, announce: (connection: Connection) => void): PoolHandler;
  /** Is called once the pool is intercepted, to change more of it. */
  intercepted?(pool: Pool): void;
  /** Is called once, when the pool ends and its statements are done. */
  close(): Promise<void>;
}

type Method = (...args: unknown[]) => unknown;

const handlers = new WeakMap<Pool, PoolHandler>();

export function handlerOf(pool: Pool): PoolHandler | undefined {
  return handlers.get(pool);
}

/** Gives each connection of a callback pool a session. The promise pool is built on these methods. */
export function interceptPool(pool: Pool, handler: PoolHandler): void {
  const methods = pool as unknown as Record<
    'query' | 'execute' | 'getConnection' | 'releaseConnection' | 'end',
    Method
  >;
  const native = (name: keyof typeof methods): Method => methods[name].bind(pool);
  const sessions = new Map<unknown, Session>();
  const config = (pool.config as { connectionConfig: object }).connectionConfig;

  pool.on('connection', (connection: PoolConnection) => {
    // Pools that work beside this one announce their connections here too, for the user's listeners.
    if ((connection as { _pool?: unknown })._pool !== pool) return;
    sessions.set(connection, handler.attach(connection));
  });

  // A socket keeps the async context that it was opened in for life, so it is opened in none.
  const getConnection = native('getConnection');
  methods.getConnection = (callback) => {
    const deliver = inCallersContext(callback as Callback);
    handler.detached(() => getConnection(deliver));
  };

  // mysql2 also calls this for a connection that it has dropped from the pool.
  const releaseConnection = native('releaseConnection');
  methods.releaseConnection = (connection) => {
    const session = sessions.get(connection);
    if ((connection as { _pool: unknown })._pool === null) sessions.delete(connection);
    handler.detached(() => {
      if (session === undefined || (session.turns.idle && !session.active)) {
        releaseConnection(connection);
        return;
      }
      void session.turns.take(() => session.leave()).then(() => releaseConnection(connection));
    });
  };

  for (const name of ['query', 'execute'] as const) {
    const method = native(name);
    const send: SendToPool = (options) =>
      new Promise((resolve, reject) => {
        method(options, (error: Error | null, result: unknown, fields?: FieldPacket[]) => {
          if (error) reject(error);
          else resolve({ result, fields });
        });
      });
    methods[name] = (...args) => {
      if (!handler.active) return method(...args);
      const call = new Call(name, args, config);
      const running = handler.run(call, send);
      if (running === undefined) return method(...args);
      running.then(
        (reply) => call.succeed(reply),
        (error: unknown) => call.fail(error),
      );
      return call.command;
    };
  }

  const end = native('end');
  let ending: Promise<void> | undefined;
  const finish = async (): Promise<void> => {
    await Promise.all([...sessions.values()].map(({ turns }) => turns.take(() => undefined)));
    const ended = new Promise<unknown>((resolve) => end(resolve));
    await handler.close();
    const error = await ended;
    if (error) throw error as Error;
  };
  methods.end = (callback) => {
    const done = callback as Callback | undefined;
    ending ??= finish();
    ending.then(
      () => done && process.nextTick(done),
      (error: unknown) => done && process.nextTick(done, error),
    );
  };

  handlers.set(pool, handler);
  handler.intercepted?.(pool);
}
