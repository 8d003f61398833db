import {
  ER_LOCK_DEADLOCK,
  ER_LOCK_WAIT_TIMEOUT,
  ER_NO_SUCH_SAVEPOINT,
  errorNumber,
} from '../../common/server-error.js';
import { detached } from '../context.js';
import { QuorateError } from '../errors.js';
import { FenceTable } from './fence-table.js';
import type { FenceConnection, FencePool } from './types.js';

/** The methods with which a handler could part its writes from the fence's. */
const RESERVED = new Set<string | symbol>([
  ...['beginTransaction', 'commit', 'rollback'],
  ...['release', 'end', 'destroy', 'reset', 'changeUser', Symbol.asyncDispose],
]);

/** The statements that plainly do the same. One that hides, as in a procedure, is noticed afterwards. */
const ENDING_STATEMENTS = [
  /^(COMMIT|START|ALTER|RENAME|TRUNCATE|LOCK)\b/i,
  /^ROLLBACK\b(?!\s+(WORK\s+)?TO\b)/i,
  /^BEGIN\b(?!\s+NOT\b)/i,
  /^(CREATE|DROP)\b(?!\s+(OR\s+REPLACE\s+)?TEMPORARY\b|\s+PREPARE\b)/i,
];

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
  /** Whether the server may have rolled the transaction back, for no fault of the handler's. */
  #lostToLock = false;

  constructor(connection: FenceConnection) {
    this.#connection = connection;
    this.table = new FenceTable(connection);
  }

  /**
   * Lends the connection to a handler, and fails unless the transaction is whole afterwards.
   *
   * @param broken Makes the error for a handler that ended the transaction, whether or not it threw.
   */
  async lend<T>(
    handler: (connection: FenceConnection) => T,
    broken: () => Error = () =>
      endedByHandler('ended its local transaction, as with COMMIT or DDL'),
  ): Promise<Awaited<T>> {
    await this.#connection.query({ sql: 'SAVEPOINT quorate_fence' });
    let value: Awaited<T>;
    try {
      value = await this.#run(handler);
    } catch (error) {
      this.#noteError(error);
      if (this.#lostToLock || (await this.#isWhole().catch(() => true))) throw error;
      throw broken();
    }
    if (!(await this.#isWhole())) throw broken();
    return value;
  }

  async #run<T>(handler: (connection: FenceConnection) => T): Promise<Awaited<T>> {
    try {
      const value = await handler(this.#guarded());
      if (this.#refusal) throw this.#refusal;
      return value;
    } finally {
      this.#refusal = new QuorateError(
        'NOT_ACTIVE',
        'ctx.connection was used after its handler had ended. Await every statement.',
      );
    }
  }

  async #isWhole(): Promise<boolean> {
    try {
      await this.#connection.query({ sql: 'RELEASE SAVEPOINT quorate_fence' });
      return true;
    } catch (error) {
      if (errorNumber(error) === ER_NO_SUCH_SAVEPOINT) return false;
      throw error;
    }
  }

  #noteError(error: unknown): void {
    const number = errorNumber(error);
    this.#lostToLock ||= number === ER_LOCK_DEADLOCK || number === ER_LOCK_WAIT_TIMEOUT;
    // The server has rolled everything back, so each later statement would commit by itself.
    if (number === ER_LOCK_DEADLOCK) this.#refusal ??= error as Error;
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
          this.#call(name, args[0], () => Reflect.apply(member, connection, args) as unknown);
      },
    });
  }

  #call(name: string | symbol, statement: unknown, method: () => unknown): unknown {
    if (RESERVED.has(name)) throw endedByHandler(`called ctx.connection.${String(name)}()`);
    if (name !== 'query' && name !== 'execute' && name !== 'prepare') return method();
    const keyword = endingKeyword(statement);
    if (keyword)
      this.#refusal ??= endedByHandler(`would end its local transaction with ${keyword}`);
    if (this.#refusal) return Promise.reject(this.#refusal);
    return Promise.resolve(detached(method)).catch((error: unknown) => {
      this.#noteError(error);
      throw error;
    });
  }
}

/** @param statement Text, or mysql2's options with the text in `sql`. */
function endingKeyword(statement: unknown): string | undefined {
  const sql = statement instanceof Object && 'sql' in statement ? statement.sql : statement;
  if (typeof sql !== 'string') return undefined;
  const text = sql.trimStart();
  return ENDING_STATEMENTS.map((pattern) => pattern.exec(text)?.[0]).find(Boolean);
}

function endedByHandler(what: string): QuorateError {
  return new QuorateError(
    'UNSUPPORTED_SQL',
    `A TCC handler ${what}. Leave that to the fence: return to commit, and throw to roll back.`,
  );
}
