import { QuorateError } from '../../client/index.js';
import { errorNumber } from '../../common/server-error.js';
import type { Link } from '../driver/link.js';
import type { PrivatePool } from '../driver/private-pool.js';
import { type BranchId, fromRecoverRow, toSql } from './branch-id.js';

const ER_XAER_NOTA = 1397;
const ER_XA_RBROLLBACK = 1402;
const ER_XAER_DUPID = 1440;

/** Where a branch is. `prepared` includes one that a connection holds, or is finishing. */
export type Whereabouts = 'gone' | 'active' | 'prepared';

/** The XA statements, and what differs between MySQL and MariaDB. */
export class XaServer {
  readonly databaseId: string;
  readonly #isMariadb: boolean;
  /** For phase two alone, so that branches which wait for its locks cannot starve it. */
  readonly #pool: PrivatePool;

  static async open(pool: PrivatePool, databaseId: string): Promise<XaServer> {
    const server = new XaServer(pool, databaseId, await pool.use(checkVersion));
    await server.listPrepared().catch(explainRecover);
    return server;
  }

  private constructor(pool: PrivatePool, databaseId: string, isMariadb: boolean) {
    this.#pool = pool;
    this.databaseId = databaseId;
    this.#isMariadb = isMariadb;
  }

  /** Makes a new connection fit for branches. */
  async setUp(link: Link): Promise<void> {
    if (!this.#isMariadb) await link.run('SET SESSION xa_detach_on_prepare = ON');
  }

  /**
   * Prepares a branch and parts it from its connection, so that any other can finish it.
   *
   * MariaDB does that in the mode in which it replays a binary log. Its only other way is to
   * disconnect, and an XA COMMIT that races the disconnection succeeds without committing.
   */
  async prepare(link: Link, id: BranchId): Promise<void> {
    const mode = this.#isMariadb ? 'SET STATEMENT pseudo_slave_mode = 1 FOR ' : '';
    await link.run(`XA END ${toSql(id)}`);
    await link.run(`${mode}XA PREPARE ${toSql(id)}`);
  }

  /** Returns false if the server will not let us, which does not mean that there is no such branch. */
  finish(id: BranchId, verb: 'COMMIT' | 'ROLLBACK'): Promise<boolean> {
    return this.#pool.use(async (link) => {
      try {
        await link.run(`XA ${verb} ${toSql(id)}`);
      } catch (error) {
        if (errorNumber(error) === ER_XAER_NOTA) return false;
        // MariaDB's answer for a prepared branch that changed nothing.
        if (errorNumber(error) !== ER_XA_RBROLLBACK) throw error;
      }
      return true;
    });
  }

  async locate(id: BranchId): Promise<Whereabouts> {
    if (!(await this.#exists(id))) return 'gone';
    const prepared = await this.listPrepared();
    return prepared.some(({ qualifier }) => qualifier === id.qualifier) ? 'prepared' : 'active';
  }

  async listPrepared(): Promise<BranchId[]> {
    const rows = await this.#pool.use((link) => link.read('XA RECOVER'));
    return rows.flatMap((row) => fromRecoverRow(row, this.databaseId) ?? []);
  }

  /** Stops the statement that a connection is running, if it still is. */
  async interrupt({ connection }: Link): Promise<void> {
    const kill = `KILL QUERY ${connection.threadId}`;
    await this.#pool.use((link) => link.run(kill)).catch(() => undefined);
  }

  /** No statement lists active branches, but the server refuses to start one twice. */
  #exists(id: BranchId): Promise<boolean> {
    return this.#pool.use(async (link) => {
      try {
        await link.run(`XA START ${toSql(id)}`);
      } catch (error) {
        if (errorNumber(error) === ER_XAER_DUPID) return true;
        throw error;
      }
      await link.run(`XA END ${toSql(id)}`);
      await link.run(`XA ROLLBACK ${toSql(id)}`);
      return false;
    });
  }
}

/** Tells whether the server is MariaDB, and refuses one that cannot detach a prepared branch. */
async function checkVersion(link: Link): Promise<boolean> {
  const version = (await link.readText('SELECT VERSION()'))[0]?.[0] ?? '';
  const isMariadb = /mariadb/i.test(version);
  const [major = 0, minor = 0, patch = 0] = version.split('.').map((part) => parseInt(part));
  if (major * 10_000 + minor * 100 + patch >= (isMariadb ? 100_502 : 80_029)) return isMariadb;
  throw new QuorateError(
    'INVALID_ARGUMENT',
    `XA needs MySQL 8.0.29 or MariaDB 10.5.2 or later, but the server is ${version}. Upgrade it, or use AT.`,
  );
}

function explainRecover(cause: unknown): never {
  if (errorNumber(cause) === undefined) throw cause;
  throw new QuorateError(
    'INVALID_ARGUMENT',
    'The database user may not run XA RECOVER, so branches could stay prepared after a crash. ' +
      'Run GRANT XA_RECOVER_ADMIN ON *.* TO the user.',
    { cause },
  );
}
