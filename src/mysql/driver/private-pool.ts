import { createPool, type Pool, type PoolConnection, type PoolOptions } from 'mysql2';
import { detached } from '../../client/context.js';
import { Link } from './link.js';

/** Connections for our own work. They reach the same database as the user's, in a known state. */
export class PrivatePool {
  readonly #pool: Pool;
  readonly #setUp: readonly string[];
  readonly #links = new WeakMap<PoolConnection, Link>();

  /** `setUp` is run once on each connection. They are opened as they are needed. */
  constructor(options: PoolOptions, size: number, setUp: readonly string[]) {
    this.#setUp = ['SET NAMES utf8mb4', 'SET autocommit = 1', ...setUp];
    this.#pool = createPool({
      ...options,
      connectionLimit: size,
      maxIdle: size,
      waitForConnections: true,
      queueLimit: 0,
      resetOnRelease: false,
    });
  }

  async use<Result>(work: (link: Link) => Promise<Result>): Promise<Result> {
    const connection = await takeConnection(this.#pool);
    try {
      return await work(this.#links.get(connection) ?? (await this.#prepare(connection)));
    } finally {
      connection.release();
    }
  }

  close(): Promise<void> {
    return endPool(this.#pool);
  }

  async #prepare(connection: PoolConnection): Promise<Link> {
    const link = new Link(connection);
    try {
      for (const statement of this.#setUp) await link.run(statement);
    } catch (error) {
      connection.destroy();
      throw error;
    }
    this.#links.set(connection, link);
    return link;
  }
}

/** A socket keeps the async context that it was opened in for life, so it is opened in none. */
export function takeConnection(pool: Pool): Promise<PoolConnection> {
  return new Promise((resolve, reject) => {
    detached(() => pool.getConnection((error, taken) => (error ? reject(error) : resolve(taken))));
  });
}

/** It never fails, since a connection that is already lost has nothing left to close. */
export function endPool(pool: Pool): Promise<void> {
  return new Promise((resolve) => pool.end(() => resolve()));
}
