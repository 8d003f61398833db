// The statements on `tcc_fence_log`. Its columns and statuses are Seata's, so that Java services can
// share it.
import { randomBytes } from 'node:crypto';
import { required } from '../../common/assert.js';
import { quoteText } from '../../common/quote-text.js';
import { ER_DUP_ENTRY, errorNumber } from '../../common/server-error.js';
import type { FenceConnection } from './types.js';

export const FENCE_DDL = `CREATE TABLE IF NOT EXISTS tcc_fence_log (
  xid          VARCHAR(128) NOT NULL,
  branch_id    BIGINT       NOT NULL,
  action_name  VARCHAR(64)  NOT NULL,
  status       TINYINT      NOT NULL,
  gmt_create   DATETIME(3)  NOT NULL,
  gmt_modified DATETIME(3)  NOT NULL,
  PRIMARY KEY (xid, branch_id),
  KEY idx_gmt_modified (gmt_modified),
  KEY idx_status (status)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4`;

export const ACTION_NAME_LENGTH = 64;

/** A status is stored as its place in this list. `suspended` marks a cancel that had no try. */
const STATUSES = ['database-id', 'tried', 'confirmed', 'cancelled', 'suspended'] as const;
type FenceStatus = (typeof STATUSES)[number];

export interface FenceKey {
  readonly xid: string;
  /** Text when it was read from the table, where Seata's ids pass 2^53. */
  readonly branchId: number | string;
}

const ID_ROW: FenceKey = { xid: 'quorate-database-id', branchId: 0 };

/** Overrides whatever the pool's options would do to rows. */
const AS_TEXT = {
  rowsAsArray: true,
  nestTables: false,
  typeCast: (field: { string(): string | null }) => field.string(),
};

export class FenceTable {
  readonly #connection: FenceConnection;

  constructor(connection: FenceConnection) {
    this.#connection = connection;
  }

  /** A random id that tells this database from all others. The first caller makes it. */
  async databaseId(): Promise<string> {
    await this.addIfAbsent(ID_ROW, randomBytes(8).toString('hex'), 'database-id');
    const rows = await this.#send(`SELECT action_name FROM tcc_fence_log WHERE ${is(ID_ROW)}`);
    return required(rows[0]?.[0], "the database's id");
  }

  /** Returns false if the row exists. */
  async add(key: FenceKey, action: string, status: FenceStatus): Promise<boolean> {
    try {
      await this.#send(insert(key, action, status));
      return true;
    } catch (error) {
      if (errorNumber(error) === ER_DUP_ENTRY) return false;
      throw error;
    }
  }

  /**
   * Leaves the row locked either way. A locking read of a missing row followed by an insert would
   * deadlock with its twin, since both would hold the gap that the other inserts into.
   */
  async addIfAbsent(key: FenceKey, action: string, status: FenceStatus): Promise<void> {
    await this.#send(`${insert(key, action, status)} ON DUPLICATE KEY UPDATE status = status`);
  }

  async lock(key: FenceKey): Promise<FenceStatus | undefined> {
    const rows = await this.#send(`SELECT status FROM tcc_fence_log WHERE ${is(key)} FOR UPDATE`);
    return rows[0] && STATUSES[Number(rows[0][0])];
  }

  async set(key: FenceKey, status: FenceStatus): Promise<void> {
    await this.#send(
      `UPDATE tcc_fence_log SET status = ${codeOf(status)}, gmt_modified = UTC_TIMESTAMP(3)
       WHERE ${is(key)}`,
    );
  }

  /** Rows whose phase two ran at least this long ago, oldest first. */
  async ended(
    ageMs: number,
    page: { readonly skip: number; readonly count: number },
  ): Promise<(FenceKey & { readonly confirmed: boolean })[]> {
    const rows = await this.#send(
      `SELECT xid, branch_id, status FROM tcc_fence_log
       WHERE gmt_modified < UTC_TIMESTAMP(3) - INTERVAL ${ageMs / 1000} SECOND
         AND status IN (${codeOf('confirmed')}, ${codeOf('cancelled')}, ${codeOf('suspended')})
       ORDER BY gmt_modified LIMIT ${page.skip}, ${page.count}`,
    );
    return rows.map(([xid = '', branchId = '', status]) => ({
      xid,
      branchId,
      confirmed: Number(status) === codeOf('confirmed'),
    }));
  }

  async remove(keys: readonly FenceKey[]): Promise<void> {
    if (keys.length === 0) return;
    await this.#send(`DELETE FROM tcc_fence_log WHERE ${keys.map(is).join(' OR ')}`);
  }

  async #send(sql: string): Promise<string[][]> {
    const [rows] = (await this.#connection.query({ sql, ...AS_TEXT })) as [string[][]];
    return rows;
  }
}

function insert({ xid, branchId }: FenceKey, action: string, status: FenceStatus): string {
  return `INSERT INTO tcc_fence_log (xid, branch_id, action_name, status, gmt_create, gmt_modified)
    VALUES (${quoteText(xid)}, ${branchId}, ${quoteText(action)}, ${codeOf(status)},
            UTC_TIMESTAMP(3), UTC_TIMESTAMP(3))`;
}

function codeOf(status: FenceStatus): number {
  return STATUSES.indexOf(status);
}

function is({ xid, branchId }: FenceKey): string {
  return `(xid = ${quoteText(xid)} AND branch_id = ${branchId})`;
}
