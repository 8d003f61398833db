import { createPool, type Pool, type PoolConnection, type PoolOptions } from 'mysql2';
import { detached } from '../../client/context.js';
import { Link } from '../driver/link.js';
import { endPool, takeConnection } from '../driver/private-pool.js';
import { refusal } from '../sql/refusal.js';

export interface Lease {
  readonly link: Link;
  release(): void;
  destroy(): void;
}

/**
 * The connections that branches run on. They are apart from those that callers can take, or callers
 * who hold one and wait for a branch could starve the branches that wait for one.
 */
export class BranchConnections {
  readonly #pool: Pool;
  readonly #links = new WeakMap<PoolConnection, Link>();

  constructor(options: PoolOptions, onConnection: (connection: PoolConnection) => void) {
    this.#pool = createPool({ ...options }).on('connection', onConnection);
  }

  async lease(): Promise<Lease> {
    const connection = await takeConnection(this.#pool);
    const known = this.#links.get(connection);
    const link = known ?? new Link(connection);
    try {
      if (!known) await requireAutocommit(link);
    } catch (error) {
      connection.destroy();
      throw error;
    }
    this.#links.set(connection, link);
    return {
      link,
      release: () => detached(() => connection.release()),
      destroy: () => detached(() => connection.destroy()),
    };
  }

  close(): Promise<void> {
    return endPool(this.#pool);
  }
}

/** A transaction that no statement in the scope began has no savepoint to roll back to. */
export async function requireAutocommit(link: Link): Promise<void> {
  await link.catchUp();
  if (link.autocommits) return;
  throw refusal(
    'the connection has autocommit off, or a local transaction that began outside the global one',
    'Leave autocommit on, and call beginTransaction() inside the global transaction.',
  );
}
