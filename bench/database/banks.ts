import { randomBytes } from 'node:crypto';
import { createConnection, type Connection, type RowDataPacket } from 'mysql2/promise';
import type { Defer } from '../../src/cli/clean-up.js';
import { explainDatabaseError } from '../../src/cli/database-error.js';
import { urlWith } from '../../src/cli/database-url.js';
import { initDatabase } from '../../src/mysql/index.js';
import type { Check } from '../results.js';

export const ACCOUNTS = 10_000;

/** Connects to the server alone. A database that the URL names is left alone. */
export function connectToServer(serverUrl: string): Promise<Connection> {
  return createConnection(urlWith(serverUrl, '')).catch(explainDatabaseError);
}

/** Two scratch databases of accounts that start at 0. Each transfer moves 1 from east to west. */
export class Banks {
  readonly names: readonly [east: string, west: string];
  readonly uris: readonly [east: string, west: string];
  readonly #plain: Connection;

  private constructor(serverUrl: string, plain: Connection) {
    const prefix = `quorate_bench_${randomBytes(4).toString('hex')}`;
    this.names = [`${prefix}_east`, `${prefix}_west`];
    this.uris = [urlWith(serverUrl, this.names[0]), urlWith(serverUrl, this.names[1])];
    this.#plain = plain;
  }

  static async create(serverUrl: string, defer: Defer): Promise<Banks> {
    const plain = await connectToServer(serverUrl);
    defer(() => plain.end());
    const banks = new Banks(serverUrl, plain);
    const rows = Array.from({ length: ACCOUNTS }, (_, id) => [id, 0, 0]);
    for (const name of banks.names) {
      defer(() => plain.query('DROP DATABASE IF EXISTS ??', [name]));
      await plain.query('CREATE DATABASE ??', [name]).catch(explainDatabaseError);
      await initDatabase(urlWith(serverUrl, name));
      await plain.query(
        'CREATE TABLE ??.account (id INT PRIMARY KEY, balance BIGINT NOT NULL, ' +
          'reserved BIGINT NOT NULL) ENGINE = InnoDB',
        [name],
      );
      await plain.query('INSERT INTO ??.account VALUES ?', [name, rows]);
    }
    return banks;
  }

  async describeServer(): Promise<string> {
    const { version, flush } = await this.#row(
      'SELECT VERSION() AS version, @@innodb_flush_log_at_trx_commit AS flush',
    );
    return `${String(version)}, with innodb_flush_log_at_trx_commit = ${String(flush)}`;
  }

  /** Two holders of one row, or a phase two that ran twice or never, would show in the sums. */
  async checkBooks(transfers: number): Promise<Check> {
    const wrong: string[] = [];
    for (const [position, name] of this.names.entries()) {
      const found = await this.#row(
        'SELECT SUM(balance) AS balance, SUM(ABS(reserved)) AS reserved FROM ??.account',
        name,
      );
      const [balance, reserved] = [Number(found.balance), Number(found.reserved)];
      const expected = position === 0 ? -transfers : transfers;
      if (balance !== expected) wrong.push(`${name} has ${balance}, not ${expected}.`);
      if (reserved !== 0) wrong.push(`${name} still has ${reserved} reserved.`);
    }
    return {
      label: 'Each committed transfer is in both databases once',
      failure: wrong.join(' ') || null,
    };
  }

  async #row(sql: string, ...values: string[]): Promise<Record<string, unknown>> {
    const [[row]] = await this.#plain.query<RowDataPacket[]>(sql, values);
    return row ?? {};
  }
}
