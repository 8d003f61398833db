import type { Connection, PoolOptions } from 'mysql2';
import type { Client, Resource } from '../../client/index.js';
import type { Call, Reply } from '../driver/call.js';
import { interceptConnection, type Session } from '../driver/intercept-connection.js';
import type { PoolHandler, SendToPool } from '../driver/intercept-pool.js';
import { PrivatePool } from '../driver/private-pool.js';
import { startsAsWrite } from '../sql/statement.js';
import { Environment } from './environment.js';
import type { Services } from './local-transaction.js';
import { queueingForLocks } from './lock-queue.js';
import { type AtOptions, readSettings } from './options.js';
import { readServer } from './server.js';
import { AtSession, FROM_POOL } from './session.js';
import { Catalog } from './tables/catalog.js';
import { Cleaner } from './undo/cleaner.js';
import { rollBackBranch, UNDO_SESSION } from './undo/roll-back.js';
import { UndoLog } from './undo/undo-log.js';
import { currentWork, expectAnswer, outsideAllWork, type Work } from './work.js';

const CATALOG_CONNECTIONS = 2;
const OBSERVER_CONNECTIONS = 4;
const PHASE_TWO_CONNECTIONS = 4;

const READER_SESSION = [
  'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
  "SET time_zone = '+00:00', sql_mode = '', sql_select_limit = 18446744073709551615",
];
/** An observer can wait behind DDL that itself waits for the transaction that asked the observer. */
const OBSERVER_SESSION = [...READER_SESSION, 'SET lock_wait_timeout = 1'];
const CATALOG_SESSION = [...READER_SESSION, 'SET lock_wait_timeout = 60'];

/**
 * One database as a resource of the cluster. It runs phase two on connections of its own, since
 * statements that wait for a lock may have taken all of the user's.
 */
export class AtDatabase implements Services, PoolHandler {
  readonly environment: Environment;
  readonly resource: Resource;
  readonly undoLog: UndoLog;
  readonly #client: Client;
  readonly #shutDown: () => Promise<void>;

  private constructor(
    client: Client,
    services: Omit<Services, 'currentWork'>,
    shutDown: () => Promise<void>,
  ) {
    this.#client = client;
    this.environment = services.environment;
    this.resource = services.resource;
    this.undoLog = services.undoLog;
    this.#shutDown = shutDown;
  }

  static async open(
    client: Client,
    options: PoolOptions,
    atOptions?: AtOptions,
  ): Promise<AtDatabase> {
    const settings = readSettings(atOptions);
    const definitions = new PrivatePool(options, CATALOG_CONNECTIONS, CATALOG_SESSION);
    const observers = new PrivatePool(options, OBSERVER_CONNECTIONS, OBSERVER_SESSION);
    const phaseTwo = new PrivatePool(options, PHASE_TWO_CONNECTIONS, UNDO_SESSION);
    const closePools = (): Promise<unknown> =>
      Promise.all([definitions, observers, phaseTwo].map((pool) => pool.close()));
    try {
      const server = await definitions.use(readServer);
      const undoLog = await definitions.use((link) => UndoLog.open(link, server));
      const environment = new Environment(
        server,
        settings,
        observers,
        new Catalog(server, definitions),
      );
      const cleaner = new Cleaner(client, undoLog, phaseTwo);
      const resource = await client.resource(
        `mysql:${server.home}:${undoLog.databaseId}`,
        {
          commit: (branch) => cleaner.discard(branch),
          rollback: (branch) =>
            phaseTwo.use((link) => rollBackBranch(environment, undoLog, link, branch)),
        },
        { releaseLocksOnCommit: true },
      );
      outsideAllWork(() => cleaner.start());
      return new AtDatabase(client, { environment, resource, undoLog }, async () => {
        await resource.close();
        await cleaner.stop();
        await closePools();
      });
    } catch (error) {
      await closePools();
      throw error;
    }
  }

  get active(): boolean {
    return this.currentWork() !== undefined;
  }

  currentWork(): Work | undefined {
    return currentWork(this.#client);
  }

  /** Makes a callback connection take part in global transactions. It must reach this database. */
  attach(connection: Connection): Session {
    const session = new AtSession(this, connection);
    interceptConnection(session);
    return session;
  }

  detached<Result>(action: () => Result): Result {
    return outsideAllWork(action);
  }

  /** Queues for global locks here, between connections, so that a waiter holds none. */
  run({ command, options }: Call, send: SendToPool): Promise<Reply> | undefined {
    // Rows that are streamed cannot pass through a promise.
    if (command.onResult === undefined && !startsAsWrite(options.sql)) return undefined;
    const work = this.currentWork();
    const answered = expectAnswer(work, options.sql);
    const marked = { ...options, [FROM_POOL]: true };
    const { lockWaitMs } = this.environment.settings;
    return queueingForLocks(this.resource, work?.xid, lockWaitMs, () => send(marked)).finally(
      answered,
    );
  }

  variant(): PoolHandler {
    return new AtDatabase(this.#client, this, () => Promise.resolve());
  }

  close(): Promise<void> {
    return this.#shutDown();
  }
}
