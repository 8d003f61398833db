import { randomBytes } from 'node:crypto';
import { createConnection, type RowDataPacket } from 'mysql2/promise';
import { createAtPool } from '../../mysql/index.js';
import { initDatabase } from '../../mysql/schema.js';
import type { Defer } from '../clean-up.js';
import { explainDatabaseError } from '../database-error.js';
import { urlWith } from '../database-url.js';
import { OPENING_BALANCE, type OpenAccount } from './account.js';

/** The demo shows a rival being refused, and need not keep the audience waiting for that. */
const LOCK_WAIT_MS = 200;

/** Keeps each account in a new database. One that the URL names is left alone. */
export async function mysqlAccounts(serverUrl: string, defer: Defer): Promise<OpenAccount> {
  const plain = await createConnection(urlWith(serverUrl, '')).catch(explainDatabaseError);
  defer(() => plain.end());
  const prefix = `quorate_demo_${randomBytes(4).toString('hex')}`;

  return async (client, owner) => {
    const database = `${prefix}_${owner}`;
    const uri = urlWith(serverUrl, database);
    defer(() => plain.query('DROP DATABASE IF EXISTS ??', [database]));
    await plain.query('CREATE DATABASE ??', [database]).catch(explainDatabaseError);
    await initDatabase(uri);
    await plain.query(
      'CREATE TABLE ??.account (id INT PRIMARY KEY, balance INT NOT NULL) ENGINE = InnoDB',
      [database],
    );
    await plain.query('INSERT INTO ??.account VALUES (1, ?)', [database, OPENING_BALANCE]);
    const pool = await createAtPool(client, { uri }, { lockWaitMs: LOCK_WAIT_MS });
    defer(() => pool.end());
    return {
      place: `the scratch database ${database}, in AT mode`,
      async add(amount) {
        await pool.query('UPDATE account SET balance = balance + ? WHERE id = 1', [amount]);
      },
      async balance() {
        const sql = 'SELECT balance FROM ??.account';
        const [[row]] = await plain.query<RowDataPacket[]>(sql, [database]);
        return Number(row?.balance);
      },
    };
  };
}
