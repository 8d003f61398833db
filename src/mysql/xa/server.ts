import { setTimeout as sleep } from 'node:timers/promises';
import { detached } from '../../client/context.js';
import { QuorateError } from '../../client/index.js';
import { errorNumber } from '../../common/server-error.js';
import type { Link } from '../driver/link.js';
import type { PrivatePool } from '../driver/private-pool.js';
import { type BranchId, fromRecoverRow, toSql } from './branch-id.js';

const ER_NO_SUCH_THREAD = 1094;
const ER_XAER_NOTA = 1397;
const ER_XA_RBROLLBACK = 1402;
const ER_XAER_DUPID = 1440;

const DISCONNECT_MS = 5000;

type Flavour = 'mysql' | 'mariadb';

/** Where a branch is. `prepared` includes one that a connection holds, or is finishing. */
type Whereabouts = 'gone' | 'active' | 'prepared';

/** The XA statements, and what differs between MySQL and MariaDB. */
export class XaServer {
  readonly databaseId: string;
  readonly #flavour: Flavour;
  /** For phase two alone, so that branches which wait for its locks cannot starve it. */
  readonly #pool: PrivatePool;

  static async open(pool: PrivatePool, databaseId: string): Promise<XaServer> {
    const server = new XaServer(pool, databaseId, await pool.use(readFlavour));
    await server.listPrepared().catch(explainRecover);
    return server;
  }

  private constructor(pool: PrivatePool, databaseId: string, flavour: Flavour) {
    this.#pool = pool;
    this.databaseId = databaseId;
    this.#flavour = flavour;
  }

  /**
   * Prepares a branch and parts it from its connection, which it may end, so that any can finish it.
   * MySQL parts them by itself under xa_detach_on_prepare, and otherwise only at a disconnection.
   * On MariaDB an XA COMMIT that races a disconnection can succeed without committing, but the mode
   * in which it replays a binary log detaches safely.
   */
  async prepare(link: Link, id: BranchId): Promise<'reusable' | 'ended'> {
    const mode = this.#flavour === 'mariadb' ? 'SET STATEMENT pseudo_slave_mode = 1 FOR ' : '';
    await link.run(`XA END ${toSql(id)}`);
    await link.run(`${mode}XA PREPARE ${toSql(id)}`);
    if (!link.inTransaction) return 'reusable';
    await this.#disconnect(link);
    return 'ended';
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

  /** Stops the statement that a connection is running, if any. Gives the error if that failed. */
  interrupt({ connection }: Link): Promise<unknown> {
    return this.#pool
      .use((link) => link.run(`KILL QUERY ${connection.threadId}`))
      .then(
        () => undefined,
        (error: unknown) => error,
      );
  }

  /**
   * The server offers the branch to others before its storage engine has let go, so this waits until
   * the session is wholly gone. KILL knows of a session for longer than the process list does.
   */
  async #disconnect(link: Link): Promise<void> {
    detached(() => link.connection.destroy());
    const giveUpAtMs = performance.now() + DISCONNECT_MS;
    for (let pauseMs = 1; ; pauseMs *= 2) {
      const answer = await this.interrupt(link);
      if (errorNumber(answer) === ER_NO_SUCH_THREAD) return;
      if (performance.now() > giveUpAtMs) {
        const message = 'The database server did not end the session of a prepared XA branch.';
        throw new QuorateError('TIMEOUT', message, { cause: answer });
      }
      await sleep(pauseMs);
    }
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

/** Refuses a server that would roll back a prepared branch when its connection ends. */
async function readFlavour(link: Link): Promise<Flavour> {
  const version = (await link.readText('SELECT VERSION()'))[0]?.[0] ?? '';
  const [major = 0, minor = 0, patch = 0] = version.split('.').map((part) => parseInt(part));
  const number = major * 10_000 + minor * 100 + patch;
  if (/mariadb/i.test(version)) {
    if (number >= 10_05_02) return 'mariadb';
  } else if (number >= 5_07_07) {
    return 'mysql';
  }
  throw new QuorateError(
    'INVALID_ARGUMENT',
    `XA needs MySQL 5.7.7 or MariaDB 10.5.2 or later, but the server is ${version}. Upgrade it, or use AT.`,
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
