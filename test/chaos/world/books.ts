/** The two banks' databases, as seen from outside Quorate. */
import type { Connection, RowDataPacket } from 'mysql2/promise';
import { connectToServer } from '../../../bench/database/banks.js';
import { urlWith } from '../../../src/cli/database-url.js';
import { initDatabase } from '../../../src/mysql/index.js';
import type { Account, Books, Entry } from '../checker/findings.js';
import { ACCOUNTS_PER_MODE, type Bank, BANKS, MODES } from '../transfer.js';

const TABLES = [
  'CREATE TABLE ??.account (id INT PRIMARY KEY, balance BIGINT NOT NULL, reserved BIGINT NOT NULL)',
  'CREATE TABLE ??.entry (id VARCHAR(64) PRIMARY KEY, transfer VARCHAR(64) NOT NULL, ' +
    "state ENUM('reserved', 'booked', 'cancelled') NOT NULL)",
];

async function connected<Result>(
  serverUrl: string,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  const connection = await connectToServer(serverUrl);
  return work(connection).finally(() => connection.end());
}

async function select<Row>(connection: Connection, sql: string, bank?: Bank): Promise<Row[]> {
  const [rows] = await connection.query<RowDataPacket[]>(sql, [bank]);
  return rows as Row[];
}

export function createBooks(serverUrl: string): Promise<void> {
  const accounts = Array.from({ length: MODES.length * ACCOUNTS_PER_MODE }, (_, id) => [id, 0, 0]);
  return connected(serverUrl, async (connection) => {
    for (const bank of BANKS) {
      for (const sql of ['CREATE DATABASE ??', ...TABLES]) await connection.query(sql, [bank]);
      await connection.query('INSERT INTO ??.account VALUES ?', [bank, accounts]);
      await initDatabase(urlWith(serverUrl, bank));
    }
  });
}

export function readBooks(serverUrl: string, bank: Bank): Promise<Books> {
  return connected(serverUrl, async (connection) => ({
    accounts: await select<Account>(connection, 'SELECT * FROM ??.account', bank),
    entries: await select<Entry>(
      connection,
      "SELECT transfer, state FROM ??.entry WHERE state <> 'cancelled'",
      bank,
    ),
  }));
}

/** What phase two should have cleared away. Guards and ended fence rows are meant to stay. */
export function readLeftovers(serverUrl: string): Promise<string[]> {
  const tables = [
    ['undo record', 'SELECT xid FROM ??.undo_log WHERE log_status = 0'],
    ['unsettled try', 'SELECT xid FROM ??.tcc_fence_log WHERE status = 1 AND branch_id > 0'],
  ] as const;
  return connected(serverUrl, async (connection) => {
    const prepared = await select<{ data: unknown }>(connection, 'XA RECOVER');
    const found = prepared.map(({ data }) => `The XA branch ${String(data)} is still prepared.`);
    for (const bank of BANKS) {
      for (const [what, sql] of tables) {
        const rows = await select<{ xid: string }>(connection, sql, bank);
        for (const { xid } of rows) found.push(`An ${what} of ${xid} is left in ${bank}.`);
      }
    }
    return found;
  });
}
