import { QuorateError, type RegisteredBranch, type Resource } from '../../client/index.js';
import { isTimeout } from '../../common/server-error.js';
import { startStopwatch } from '../../common/stopwatch.js';
import type { Link } from '../driver/link.js';
import type { Environment } from './environment.js';
import { Journal } from './journal.js';
import type { LockKeys } from './lock-keys.js';
import { withdraw } from './lock-queue.js';
import { OpenTables } from './tables/open-tables.js';
import { MAX_REGISTRATION_AGE_MS, type UndoLog } from './undo/undo-log.js';
import { encodeRecord } from './undo/undo-record.js';
import { checkNotEnded, type Work } from './work.js';

/** What a connection needs to make its local transactions branches. */
export interface Services {
  readonly environment: Environment;
  readonly resource: Resource;
  readonly undoLog: UndoLog;
  currentWork(): Work | undefined;
}

/** Spelled out, since the session's completion_type could add to a bare COMMIT or ROLLBACK. */
export const COMMIT = 'COMMIT AND NO CHAIN NO RELEASE';
export const ROLLBACK = 'ROLLBACK AND NO CHAIN NO RELEASE';

/** A local transaction that is open on a connection and is part of some work. */
export class LocalTransaction {
  readonly link: Link;
  readonly work: Work;
  readonly tables: OpenTables;
  readonly journal: Journal;
  readonly #services: Services;

  constructor(services: Services, link: Link, work: Work, fromStart: boolean) {
    this.journal = new Journal(fromStart);
    this.#services = services;
    this.link = link;
    this.work = work;
    this.tables = new OpenTables(services.environment.catalog, link);
  }

  /**
   * Takes the global locks, writes the undo record and then calls `send`, which commits. If any
   * of it fails, the local transaction is rolled back.
   */
  async commit<Result>(lockWaitMs: number, send: () => Promise<Result>): Promise<Result> {
    let branch: RegisteredBranch | undefined;
    try {
      branch = await this.#prepare(lockWaitMs);
    } catch (error) {
      await this.rollBack(ROLLBACK);
      throw error;
    }
    this.tables.release();
    try {
      return await send();
    } catch (error) {
      // The commit may or may not have happened. Only a global rollback is right in both cases.
      if (branch !== undefined) await this.#reportFailed(branch, error);
      if (!isTimeout(error)) await this.rollBack(ROLLBACK);
      throw error;
    }
  }

  /** Fails with LOCK_CONFLICT if another transaction holds one of the locks for this long. */
  async checkFree(keys: LockKeys, lockWaitMs: number): Promise<void> {
    if (keys.empty) return;
    const { environment, resource } = this.#services;
    await resource.checkLocks(this.work.xid, { locks: environment.scoped(keys), lockWaitMs });
  }

  /** Never throws: closing the connection also rolls back. */
  async rollBack(statement: string): Promise<void> {
    this.tables.release();
    await this.link.run(statement).catch(() => this.link.connection.destroy());
  }

  async #prepare(lockWaitMs: number): Promise<RegisteredBranch | undefined> {
    const { environment, resource, undoLog } = this.#services;
    const { xid } = this.work;
    const keys = this.journal.locks();
    if (keys.empty) return undefined;
    checkNotEnded(this.work);
    if (xid === undefined) {
      await this.checkFree(keys, lockWaitMs);
      return undefined;
    }

    const ageMs = startStopwatch();
    const branch = await resource.register(xid, { locks: environment.scoped(keys), lockWaitMs });
    try {
      const record = await encodeRecord(branch, this.journal.effects, environment.server.home);
      await undoLog.write(this.link, branch, record);
      if (ageMs() > MAX_REGISTRATION_AGE_MS) {
        throw new QuorateError(
          'TIMEOUT',
          'The local transaction stalled for so long after it registered that it may have missed ' +
            'a rollback, so it was not committed. Run the global transaction again.',
          { xid },
        );
      }
      return branch;
    } catch (error) {
      await withdraw(branch);
      throw error;
    }
  }

  async #reportFailed(branch: RegisteredBranch, cause: unknown): Promise<void> {
    const unknown = new QuorateError(
      'ROLLED_BACK',
      'A local commit ended with an error, so the global transaction cannot commit. Run it again.',
      { xid: branch.xid, cause },
    );
    await branch.report('failed').catch(() => this.#failWork(unknown));
  }

  /** Makes the scope fail when it ends, even if its function catches every error. */
  #failWork(error: Error): void {
    if (this.work.ended) return;
    this.work.enlist({
      end(outcome) {
        if (outcome === 'returned') throw error;
      },
    });
  }
}
