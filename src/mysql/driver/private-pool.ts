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
    const connection = await new Promise<PoolConnection>((resolve, reject) => {
      detached(() => {
        this.#pool.getConnection((error, taken) => (error ? reject(error) : resolve(taken)));
      });
    });
    try {
      return await work(this.#links.get(connection) ?? (await this.#prepare(connection)));
    } finally {
      connection.release();
    }
  }

  close(): Promise<void> {
    // A connection that is already lost has nothing left to close.
    return new Promise((resolve) => this.#pool.end(() => resolve()));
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
