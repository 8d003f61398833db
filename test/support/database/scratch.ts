import { randomBytes } from 'node:crypto';
import { createConnection, type Connection, type RowDataPacket } from 'mysql2/promise';
import { inject } from 'vitest';
import { initDatabase } from '../../../src/mysql/schema.js';

export interface ScratchDatabase {
  readonly name: string;
  readonly url: string;
  /** A plain connection that knows nothing of Quorate. It takes several statements at once. */
  readonly plain: Connection;
  /** Runs a query on the plain connection, and gives each row as an array. */
  rows(sql: string, values?: unknown[]): Promise<unknown[][]>;
  drop(): Promise<void>;
}

export interface ScratchOptions {
  /** The default is the server that all tests share. */
  readonly serverUrl?: string;
  /** Whether to create Quorate's own tables. The default is true. */
  readonly init?: boolean;
}

/** Creates an empty database with a name of its own. */
export async function createScratchDatabase(
  options: ScratchOptions = {},
): Promise<ScratchDatabase> {
  const name = `quorate_test_${randomBytes(6).toString('hex')}`;
  const url = new URL(options.serverUrl ?? inject('mysqlUrl'));
  url.pathname = '';
  const plain = await createConnection({ uri: url.href, multipleStatements: true });
  await plain.query(`CREATE DATABASE ${name} CHARACTER SET utf8mb4; USE ${name}`);
  url.pathname = name;
  if (options.init ?? true) await initDatabase(url.href);

  return {
    name,
    url: url.href,
    plain,
    async rows(sql, values) {
      const [rows] = await plain.query<RowDataPacket[][]>({ sql, values, rowsAsArray: true });
      return rows;
    },
    async drop() {
      await plain.query(`ROLLBACK; SET foreign_key_checks = 0; DROP DATABASE ${name}`);
      await plain.end();
    },
  };
}
