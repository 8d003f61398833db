import { createPool, type PoolOptions } from 'mysql2';
import type { Pool } from 'mysql2/promise';
import { checkDuration, checkOptions } from '../../client/arguments.js';
import { checkClient, type Client } from '../../client/client.js';
import { detached } from '../../client/context.js';
import { readPoolOptions } from '../address.js';
import { XaDatabase } from './database.js';

export interface XaOptions {
  /** How often prepared branches are checked against the cluster. Default 5,000. */
  readonly recoveryIntervalMs?: number;
}

/**
 * Creates a mysql2 pool whose statements inside a global transaction run in one XA branch, which the
 * database holds until the transaction is decided. `pool.pool` is the same pool with the callback API.
 *
 * @example
 * const bank = await createXaPool(tc, { uri: 'mysql://teller@127.0.0.1/bank' });
 * await tc.transaction(() => bank.query('CALL pay(?, ?)', [account, amount]));
 */
export async function createXaPool(
  client: Client,
  options: PoolOptions | string,
  xaOptions?: XaOptions,
): Promise<Pool> {
  checkClient(client);
  const { recoveryIntervalMs } = checkOptions(xaOptions, ['recoveryIntervalMs']);
  const intervalMs = checkDuration('recoveryIntervalMs', recoveryIntervalMs, 5000, 10);
  const poolOptions = readPoolOptions(options);
  return await detached(async () => {
    const pool = createPool({ ...poolOptions });
    try {
      await XaDatabase.serve(client, pool, poolOptions, intervalMs);
    } catch (error) {
      pool.end();
      throw error;
    }
    return pool.promise();
  });
}
