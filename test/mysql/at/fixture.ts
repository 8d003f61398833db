import type { Pool, PoolOptions } from 'mysql2/promise';
import { afterAll, afterEach, beforeAll, beforeEach, expect, inject } from 'vitest';
import { type Client, connect } from '../../../src/client/index.js';
import { type AtOptions, createAtPool } from '../../../src/mysql/index.js';
import { startCluster, type TestCluster } from '../../support/cluster.js';
import {
  createScratchDatabase,
  type ScratchDatabase,
  type ScratchOptions,
} from '../../support/database/scratch.js';

/** Thrown to make a global transaction roll back. */
const ABORT = new Error('The test rolls this transaction back.');

/**
 * A client for a whole test file, and a database and an AT pool for each test. The client talks to
 * the node that all files share, unless `nodes` asks for a cluster to stop or to look into.
 */
export class Fixture {
  cluster!: TestCluster;
  endpoints: readonly string[] = inject('sharedEndpoints');
  tc!: Client;
  db!: ScratchDatabase;
  pool!: Pool;
  readonly #cleanUps: (() => unknown)[] = [];

  constructor({ nodes }: { nodes?: number } = {}) {
    beforeAll(async () => {
      if (nodes !== undefined) {
        this.cluster = await startCluster({ nodes });
        this.endpoints = this.cluster.endpoints;
      }
      this.tc = await connect(this.endpoints);
    });
    beforeEach(async () => {
      this.db = await this.database();
      this.pool = await this.atPool();
    });
    afterEach(async () => {
      for (const cleanUp of this.#cleanUps.splice(0).reverse()) await cleanUp();
    });
    afterAll(() => this.tc.close());
  }

  /** Runs after the test, before whatever was asked for earlier. */
  defer(cleanUp: () => unknown): void {
    this.#cleanUps.push(cleanUp);
  }

  async database(options?: ScratchOptions): Promise<ScratchDatabase> {
    const db = await createScratchDatabase(options);
    this.defer(() => db.drop());
    return db;
  }

  async atPool(options: PoolOptions = {}, atOptions?: AtOptions, tc = this.tc): Promise<Pool> {
    const pool = await createAtPool(tc, { uri: this.db.url, ...options }, atOptions);
    this.defer(() => pool.end());
    return pool;
  }

  async connection(pool = this.pool) {
    const connection = await pool.getConnection();
    this.defer(() => connection.release());
    return connection;
  }

  /** Runs SQL outside Quorate. */
  async sql(script: string): Promise<void> {
    await this.db.plain.query(script);
  }

  /** Runs `work` in a global transaction, rolls that back, and gives how it ended. */
  async rollBack(work: () => unknown, tc = this.tc) {
    let xid = '';
    const error = await tc
      .transaction(async (tx) => {
        xid = tx.xid;
        await work();
        throw ABORT;
      })
      .catch((thrown) => thrown);
    if (error !== ABORT) throw error;
    return tc.waitFor(xid);
  }

  /** Checks that rolling `work` back leaves every table as it was. */
  async undoes(work: () => unknown, db = this.db): Promise<void> {
    const before = await dump(db);
    expect(await this.rollBack(work)).toBe('rolled-back');
    expect(await dump(db)).toEqual(before);
    expect(await undoRecords(db)).toEqual([]);
  }

  /** Begins a global transaction and does some work in it, leaving it undecided. */
  async hold(work: () => unknown, tc = this.tc) {
    const tx = await tc.begin();
    await tc.join(tx.xid, work);
    const end = async (decision: Promise<unknown>) => {
      await decision;
      return tc.waitFor(tx.xid);
    };
    return { xid: tx.xid, commit: () => end(tx.commit()), rollback: () => end(tx.rollback()) };
  }

  /** Whether another global transaction would have to wait to run this. It is then rolled back. */
  async conflicts(statement: string, options?: PoolOptions): Promise<boolean> {
    const impatient = await this.atPool(options, { lockWaitMs: 0 });
    return this.rollBack(() => impatient.query(statement)).then(
      () => false,
      (error) => (error.code === 'LOCK_CONFLICT' ? true : Promise.reject(error)),
    );
  }
}

/** The bytes of every row of every table, read without any of the code under test. */
export async function dump(db: ScratchDatabase): Promise<Record<string, unknown[]>> {
  const columns = await db.rows(
    `SELECT c.table_name, c.column_name, c.data_type FROM information_schema.columns c
     WHERE c.table_schema = ? AND c.table_name NOT IN ('undo_log', 'tcc_fence_log')
     ORDER BY c.ordinal_position`,
    [db.name],
  );
  const lists = new Map<string, string[]>();
  for (const [table, column, type] of columns as string[][]) {
    const name = db.plain.escapeId(column!);
    // A FLOAT would be printed short, and an ENUM's invalid value like an empty one.
    const exact = ['float', 'enum'].includes(type!) ? `${name} * 1e0` : name;
    lists.set(table!, [...(lists.get(table!) ?? []), exact]);
  }
  const tables: Record<string, unknown[]> = {};
  for (const [table, list] of lists) {
    const [rows] = await db.plain.query({
      sql: `SELECT ${list.join(', ')} FROM ${db.plain.escapeId(table)}`,
      rowsAsArray: true,
      typeCast: (field) => field.buffer()?.toString('latin1') ?? null,
    });
    tables[table] = (rows as unknown[]).map((row) => JSON.stringify(row)).sort();
  }
  return tables;
}

/** The stored bytes of each undo record. */
export async function undoRecords(db: ScratchDatabase): Promise<Buffer[]> {
  const rows = await db.rows('SELECT rollback_info FROM undo_log WHERE log_status = 0');
  return rows.map(([bytes]) => bytes as Buffer);
}

export async function isMariadb(db: ScratchDatabase): Promise<boolean> {
  return /mariadb/i.test(String((await db.rows('SELECT VERSION()'))[0]));
}

export function failsWith(code: string, message?: RegExp) {
  return message ? { code, message: expect.stringMatching(message) } : { code };
}
