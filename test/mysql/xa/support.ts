import type { Pool, PoolOptions } from 'mysql2/promise';
import { onTestFinished } from 'vitest';
import type { Client } from '../../../src/client/index.js';
import { createXaPool, type XaOptions } from '../../../src/mysql/index.js';
import type { sharedBank } from '../mixed/setting.js';

export const take = (amount: number, id = 1) =>
  `UPDATE account SET balance = balance - ${amount} WHERE id = ${id}`;

/** The first value of a query's first row. */
export async function valueOf(db: Pick<Pool, 'query'>, sql: string) {
  const [rows] = await db.query({ sql, rowsAsArray: true });
  return (rows as unknown[][])[0]?.[0];
}

/** An XA pool on the bank's database, through its gate. It ends with the test. */
export async function xaPoolOf(
  bank: ReturnType<typeof sharedBank>,
  { tc = bank.tc, recoveryIntervalMs, ...options }: PoolOptions & XaOptions & { tc?: Client } = {},
) {
  const pool = await createXaPool(tc, { uri: bank.gate.url, ...options }, { recoveryIntervalMs });
  onTestFinished(() => pool.end());
  return pool;
}
