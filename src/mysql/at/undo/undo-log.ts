import { quoteText } from '../../../common/quote-text.js';
import { randomBytes } from 'node:crypto';
import { QuorateError } from '../../../client/index.js';
import type { Link } from '../../driver/link.js';
import { ER_DUP_ENTRY, ER_NO_SUCH_TABLE, errorNumber } from '../../../common/server-error.js';
import { quoteName } from '../../sql/text.js';
import type { Server } from '../server.js';
import { type BranchName, isCompressed, RECORD_VERSION } from './undo-record.js';

/** A branch that is older than this once its undo record is written does not commit. */
export const MAX_REGISTRATION_AGE_MS = 10 * 60_000;
/** Far longer, so that a guard is there for every local commit that could still come. */
const GUARD_LIFETIME_SECONDS = 6 * 60 * 60;

/** `record` and `guard` are Seata's values of log_status. */
const STATUS = { record: 0, guard: 1, identity: 2 } as const;
const IDENTITY_XID = 'quorate:database-id';
/** Java's guards rest on no bound like ours, so only guards that hold this text expire. */
const GUARD_CONTENT = '{"guard":"quorate"}';
/** A record too large for one statement goes on in rows with negative branch ids. */
const MAX_PARTS = 1024n;
const REQUIRED_COLUMNS = [
  'branch_id',
  'xid',
  'rollback_info',
  'log_status',
  'log_created',
  'log_modified',
];

interface Shape {
  readonly hasContext: boolean;
  readonly hasAutoIncrement: boolean;
}

/** The undo_log table, in any of the forms that Seata has given it. */
export class UndoLog {
  readonly #server: Server;
  readonly #shape: Shape;
  readonly #name: string;
  #databaseId = '';

  private constructor(server: Server, shape: Shape) {
    this.#server = server;
    this.#shape = shape;
    this.#name = quoteName(server.home, 'undo_log');
  }

  static async open(link: Link, server: Server): Promise<UndoLog> {
    const log = new UndoLog(server, await readShape(link, server.home));
    if ((await log.#readId(link)) === undefined) {
      const identity = { xid: IDENTITY_XID, branchId: 0 };
      // Dated so that no clean-up by age, ours or Seata's, ever reaches it.
      await log.#insertOnce(
        link,
        identity,
        STATUS.identity,
        randomBytes(12).toString('hex'),
        "'9999-01-01'",
      );
    }
    log.#databaseId = (await log.#readId(link)) ?? '';
    if (log.#databaseId === '') throw unusable(server.home, 'has another row with branch_id 0');
    return log;
  }

  /** Tells this database from any other that has the same name and address. */
  get databaseId(): string {
    return this.#databaseId;
  }

  async isSameDatabase(link: Link): Promise<boolean> {
    return (await this.#readId(link)) === this.#databaseId;
  }

  /** Writes a record in the user's local transaction. */
  async write(link: Link, branch: BranchName, record: Buffer): Promise<void> {
    const partBytes = this.#server.statementBytes;
    if (record.length > partBytes * Number(MAX_PARTS)) {
      throw new QuorateError(
        'LIMIT_EXCEEDED',
        "The undo record is too large for the server's max_allowed_packet. Raise that setting.",
      );
    }
    const compressor = isCompressed(record) ? 'GZIP' : 'NONE';
    const context = `serializer=quorate-json&version=${RECORD_VERSION}&compressorType=${compressor}`;
    // An id column of undo_log must not take the place of the id that the user just generated.
    if (this.#shape.hasAutoIncrement) await link.run('SET @quorate_insert_id = LAST_INSERT_ID()');
    try {
      for (let part = 0; part * partBytes < record.length; part++) {
        const bytes = record.subarray(part * partBytes, (part + 1) * partBytes);
        await this.#insert(link, branch.xid, partId(branch, part), STATUS.record, bytes, context);
      }
    } catch (error) {
      if (errorNumber(error) === ER_NO_SUCH_TABLE) throw missing(this.#server.home, error);
      if (errorNumber(error) !== ER_DUP_ENTRY) throw error;
      throw new QuorateError(
        'ROLLED_BACK',
        'The global transaction rolled back before this local transaction could commit.',
        { xid: branch.xid, cause: error },
      );
    }
    if (this.#shape.hasAutoIncrement) await link.run('DO LAST_INSERT_ID(@quorate_insert_id)');
  }

  /** Locks and reads what is stored for a branch. */
  async lock(link: Link, branch: BranchName): Promise<Buffer | 'guard' | 'nothing'> {
    const select = `SELECT log_status, rollback_info FROM ${this.#name} WHERE xid = ${xidLiteral(branch.xid)}`;
    const [head] = await link.read(`${select} AND branch_id = ${branch.branchId} FOR UPDATE`);
    if (head === undefined) return 'nothing';
    if (Number(head[0]) === STATUS.guard) return 'guard';
    const first = Buffer.from(head[1] ?? '', 'latin1');
    if (!isCompressed(first)) return first;
    const rest = await link.read(`${select} AND ${laterParts(branch)} ORDER BY branch_id DESC`);
    return Buffer.concat([first, ...rest.map(([, bytes]) => Buffer.from(bytes ?? '', 'latin1'))]);
  }

  /** Makes the branch's local commit fail, should it still come. False if a row got there first. */
  insertGuard(link: Link, branch: BranchName): Promise<boolean> {
    return this.#insertOnce(link, branch, STATUS.guard, GUARD_CONTENT);
  }

  async delete(link: Link, branches: readonly BranchName[]): Promise<void> {
    const conditions = branches.map(
      (branch) =>
        `xid = ${xidLiteral(branch.xid)} AND (branch_id = ${branch.branchId} OR ${laterParts(branch)})`,
    );
    await link.run(
      `DELETE FROM ${this.#name} WHERE log_status = ${STATUS.record} AND (${conditions.join(' OR ')})`,
    );
  }

  /** Deletes up to `limit` guards that no local commit can still need. Gives how many. */
  async deleteExpiredGuards(link: Link, limit: number): Promise<number> {
    const expired = await link.readText(
      `SELECT xid, branch_id FROM ${this.#name} WHERE log_status = ${STATUS.guard} AND ` +
        `${olderThan(GUARD_LIFETIME_SECONDS)} AND rollback_info = ${quoteText(GUARD_CONTENT)} LIMIT ${limit}`,
    );
    if (expired.length === 0) return 0;
    const keys = expired.map(
      ([xid, id]) => `xid = ${xidLiteral(xid ?? '')} AND branch_id = ${BigInt(id ?? 0)}`,
    );
    await link.run(
      `DELETE FROM ${this.#name} WHERE log_status = ${STATUS.guard} AND (${keys.join(' OR ')})`,
    );
    return expired.length;
  }

  /** Records that have been here for a while, in order of their ids, from after `afterId`. */
  async listOld(
    link: Link,
    ageSeconds: number,
    afterId: number,
    limit: number,
  ): Promise<BranchName[]> {
    const rows = await link.readText(
      `SELECT xid, branch_id FROM ${this.#name} WHERE log_status = ${STATUS.record} AND ${olderThan(ageSeconds)} ` +
        `AND branch_id BETWEEN ${afterId + 1} AND ${Number.MAX_SAFE_INTEGER} ORDER BY branch_id LIMIT ${limit}`,
    );
    return rows.map(([xid, id]) => ({ xid: xid ?? '', branchId: Number(id) }));
  }

  async #readId(link: Link): Promise<string | undefined> {
    const where = `xid = '${IDENTITY_XID}' AND branch_id = 0`;
    return (
      (await link.read(`SELECT rollback_info FROM ${this.#name} WHERE ${where}`))[0]?.[0] ??
      undefined
    );
  }

  async #insertOnce(
    link: Link,
    name: BranchName,
    status: number,
    content: string,
    time?: string,
  ): Promise<boolean> {
    try {
      await this.#insert(
        link,
        name.xid,
        partId(name, 0),
        status,
        Buffer.from(content),
        'serializer=quorate-json',
        time,
      );
      return true;
    } catch (error) {
      if (errorNumber(error) === ER_DUP_ENTRY) return false;
      throw error;
    }
  }

  async #insert(
    link: Link,
    xid: string,
    id: bigint,
    status: number,
    bytes: Buffer,
    context: string,
    time = 'UTC_TIMESTAMP(6)',
  ): Promise<void> {
    const values = [id, xidLiteral(xid), `X'${bytes.toString('hex')}'`, status, time, time];
    const { hasContext } = this.#shape;
    await link.run(
      `INSERT INTO ${this.#name} (${REQUIRED_COLUMNS.join(', ')}${hasContext ? ', context' : ''}) ` +
        `VALUES (${values.join(', ')}${hasContext ? `, '${context}'` : ''})`,
    );
  }
}

function xidLiteral(xid: string): string {
  return /^[\w:.-]*$/.test(xid) ? `'${xid}'` : quoteText(xid);
}

function partId({ branchId }: BranchName, part: number): bigint {
  return part === 0 ? BigInt(branchId) : -(BigInt(branchId) * MAX_PARTS + BigInt(part));
}

function laterParts(branch: BranchName): string {
  return `branch_id BETWEEN ${partId(branch, Number(MAX_PARTS) - 1)} AND ${partId(branch, 1)}`;
}

function olderThan(seconds: number): string {
  return `log_created < UTC_TIMESTAMP() - INTERVAL ${seconds} SECOND`;
}

async function readShape(link: Link, home: string): Promise<Shape> {
  const from = (view: string): string =>
    `FROM information_schema.${view} WHERE table_schema = ${quoteText(home)} AND table_name = 'undo_log'`;
  const [table] = await link.readText(`SELECT engine ${from('tables')}`);
  if (table === undefined) throw missing(home);
  if (table[0] !== 'InnoDB') throw unusable(home, 'does not use InnoDB');

  const columns = await link.readText(`SELECT LOWER(column_name), extra ${from('columns')}`);
  const has = (name: string): boolean => columns.some(([column]) => column === name);
  const absent = REQUIRED_COLUMNS.find((name) => !has(name));
  if (absent !== undefined) throw unusable(home, `has no column ${absent}`);

  const uniqueKeys = await link.readText(
    `SELECT GROUP_CONCAT(LOWER(column_name) ORDER BY column_name) ${from('statistics')} ` +
      'AND non_unique = 0 GROUP BY index_name',
  );
  if (!uniqueKeys.some(([key]) => key === 'branch_id' || key === 'branch_id,xid')) {
    throw unusable(home, 'has no unique key on xid and branch_id');
  }
  return {
    hasContext: has('context'),
    hasAutoIncrement: columns.some(([, extra]) => /auto_increment/i.test(extra ?? '')),
  };
}

function missing(home: string, cause?: unknown): QuorateError {
  return new QuorateError(
    'INVALID_ARGUMENT',
    `The database ${home} has no undo_log table, or this user may not use it. Create it with: quorate db init URL`,
    cause === undefined ? {} : { cause },
  );
}

function unusable(home: string, reason: string): QuorateError {
  return new QuorateError(
    'INVALID_ARGUMENT',
    `The table ${home}.undo_log ${reason}. See the right form with: quorate db init --print`,
  );
}
