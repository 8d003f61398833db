import { ER_LOCK_DEADLOCK, ER_NO_SUCH_SAVEPOINT, errorNumber } from '../../common/server-error.js';
import { detached } from '../context.js';
import { QuorateError } from '../errors.js';
import { FenceTable } from './fence-table.js';
import type { FenceConnection, FencePool } from './types.js';

/** The methods with which a handler could part its writes from the fence's. */
const RESERVED = new Set<string | symbol>([
  ...['beginTransaction', 'commit', 'rollback'],
  ...['release', 'end', 'destroy', 'reset', 'changeUser', Symbol.asyncDispose],
]);

/**
 * Commits when `work` returns, and rolls back when it throws. It runs outside every global
 * transaction, or an AT or XA pool would make a branch of it and undo it on top of cancel.
 */
export function inLocalTransaction<T>(
  pool: FencePool,
  work: (transaction: LocalTransaction) => Promise<T>,
): Promise<T> {
  return detached(async () => {
    const connection = await pool.getConnection();
    let value: T;
    try {
      await connection.query({ sql: 'START TRANSACTION' });
      value = await work(new LocalTransaction(connection));
      await connection.query({ sql: 'COMMIT' });
    } catch (error) {
      await connection.query({ sql: 'ROLLBACK' }).then(
        () => connection.release(),
        () => connection.destroy(),
      );
      throw error;
    }
    connection.release();
    return value;
  });
}

export class LocalTransaction {
  readonly table: FenceTable;
  readonly #connection: FenceConnection;
  /** Why the lent connection takes no more statements. */
  #refusal: Error | undefined;

  constructor(connection: FenceConnection) {
    this.#connection = connection;
    this.table = new FenceTable(connection);
  }

  /** Lends the connection to a handler, and fails unless the transaction is whole afterwards. */
  async lend<T>(handler: (connection: FenceConnection) => T): Promise<Awaited<T>> {
    await this.#connection.query({ sql: 'SAVEPOINT quorate_fence' });
    let value: Awaited<T>;
    try {
      value = await handler(this.#guarded());
      if (this.#refusal) throw this.#refusal;
    } finally {
      this.#refusal = new QuorateError(
        'NOT_ACTIVE',
        'ctx.connection was used after its handler had ended. Await every statement.',
      );
    }
    await this.#connection.query({ sql: 'RELEASE SAVEPOINT quorate_fence' }).catch(explainLoss);
    return value;
  }

  #guarded(): FenceConnection {
    return new Proxy(this.#connection, {
      get: (connection, name) => {
        const member: unknown = Reflect.get(connection, name);
        // `Promise` and `constructor` are classes, not methods.
        if (typeof member !== 'function' || name === 'constructor' || name === 'Promise') {
          return member;
        }
        return (...args: unknown[]) =>
          this.#call(name, () => Reflect.apply(member, connection, args) as unknown);
      },
    });
  }

  #call(name: string | symbol, method: () => unknown): unknown {
    if (RESERVED.has(name)) throw endedByHandler(`called ctx.connection.${String(name)}()`);
    if (name !== 'query' && name !== 'execute' && name !== 'prepare') return method();
    if (this.#refusal) return Promise.reject(this.#refusal);
    return Promise.resolve(detached(method)).catch((error: unknown) => {
      // The server has rolled everything back, so each later statement would commit by itself.
      if (errorNumber(error) === ER_LOCK_DEADLOCK) this.#refusal ??= error as Error;
      throw error;
    });
  }
}

function explainLoss(error: unknown): never {
  if (errorNumber(error) !== ER_NO_SUCH_SAVEPOINT) throw error;
  throw endedByHandler('ended its local transaction, with a statement such as COMMIT or DDL');
}

function endedByHandler(what: string): QuorateError {
  return new QuorateError(
    'UNSUPPORTED_SQL',
    `A TCC handler ${what}. Leave that to the fence: return to commit, and throw to roll back.`,
  );
}
