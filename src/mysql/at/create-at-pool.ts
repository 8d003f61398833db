import { createPool, type PoolOptions } from 'mysql2';
import type { Pool } from 'mysql2/promise';
import { checkClient, type Client } from '../../client/client.js';
import { readPoolOptions } from '../address.js';
import { interceptPool } from '../driver/intercept-pool.js';
import { AtDatabase } from './database.js';
import type { AtOptions } from './options.js';

/**
 * Creates a mysql2 pool whose writes inside a global transaction are undone if it rolls back.
 * `pool.pool` is the same pool with the callback API.
 *
 * @example
 * const orders = await createAtPool(tc, { uri: 'mysql://shop@127.0.0.1/orders' });
 * await tc.transaction(() => orders.query('DELETE FROM cart WHERE id = ?', [id]));
 */
export async function createAtPool(
  client: Client,
  options: PoolOptions | string,
  atOptions?: AtOptions,
): Promise<Pool> {
  checkClient(client);
  const poolOptions = readPoolOptions(options);
  const database = await AtDatabase.open(client, poolOptions, atOptions);
  const pool = createPool({ ...poolOptions });
  interceptPool(pool, database);
  return pool.promise();
}
