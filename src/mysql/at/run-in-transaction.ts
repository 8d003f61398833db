// The two ways in which a statement that changes or locks rows is run.
import type { ResultSetHeader } from 'mysql2';
import type { Reply } from '../driver/call.js';
import { IN_TRANSACTION, type Link } from '../driver/link.js';
import {
  ER_LOCK_DEADLOCK,
  ER_NO_SUCH_SAVEPOINT,
  errorNumber,
  isTimeout,
} from '../../common/server-error.js';
import type { RowStatement } from '../sql/statement.js';
import type { LockKeys } from './lock-keys.js';
import { Blocked, isConflict } from './lock-queue.js';
import { COMMIT, LocalTransaction, ROLLBACK, type Services } from './local-transaction.js';
import type { Request } from './statements/run.js';
import { runStatement } from './statements/run-statement.js';
import { saveSessionValues } from './statements/session-values.js';
import type { Work } from './work.js';

const SAVEPOINT = 'quorate_statement';

/** Runs an autocommit statement as a local transaction of its own. It throws Blocked on a conflict. */
export async function runAlone(
  services: Services,
  link: Link,
  work: Work,
  request: Request,
  statement: RowStatement,
): Promise<Reply> {
  const restoreSession = await saveSessionValues(link, request.traits);
  const local = new LocalTransaction(services, link, work, true);
  let locks: LockKeys | undefined;
  let committing = false;
  await link.run('START TRANSACTION');
  try {
    const outcome = await runStatement(
      services.environment,
      local,
      request,
      statement,
      async () => {
        local.tables.release();
        await link.run('ROLLBACK AND CHAIN');
        await restoreSession();
      },
    );
    if ('effect' in outcome) {
      locks = outcome.effect.locks;
      local.journal.add(outcome.effect);
    } else {
      locks = outcome.locks;
      await local.checkFree(locks, 0);
    }
    committing = true;
    await local.commit(0, () => link.run(COMMIT));
    const { result } = outcome.reply;
    if (!Array.isArray(result)) (result as ResultSetHeader).serverStatus &= ~IN_TRANSACTION;
    return outcome.reply;
  } catch (error) {
    if (!committing) await unlessTimedOut(error, local.rollBack(ROLLBACK));
    if (locks === undefined || !isConflict(error) || !waits(statement)) throw error;
    await restoreSession();
    throw new Blocked(error, services.environment.scoped(locks), statement.kind !== 'locking-read');
  }
}

/**
 * Runs a statement in the user's local transaction, which goes on as before if the statement
 * fails. One that has done nothing yet can start again, so it throws Blocked on a conflict.
 */
export async function runWithin(
  services: Services,
  local: LocalTransaction,
  request: Request,
  statement: RowStatement,
  untouched: boolean,
): Promise<Reply> {
  const { link } = local;
  const { environment } = services;
  const restoreSession = await saveSessionValues(link, request.traits);
  const writes = statement.kind !== 'locking-read';
  // An untouched transaction is taken back whole, which unlike a savepoint frees its row locks.
  const takeBack = async (): Promise<void> => {
    local.tables.release();
    if (untouched) await link.run('ROLLBACK AND CHAIN');
    else if (writes) await link.run(`ROLLBACK TO SAVEPOINT ${SAVEPOINT}`);
  };
  let locks: LockKeys | undefined;
  if (writes && !untouched) await link.run(`SAVEPOINT ${SAVEPOINT}`);
  try {
    const outcome = await runStatement(environment, local, request, statement, async () => {
      await takeBack();
      await restoreSession();
    });
    if ('effect' in outcome) {
      local.journal.add(outcome.effect);
    } else {
      locks = outcome.locks;
      const waitsHere = !untouched && waits(statement);
      await local.checkFree(locks, waitsHere ? environment.settings.transactionLockWaitMs : 0);
    }
    return outcome.reply;
  } catch (error) {
    local.tables.release();
    // After a deadlock the server has rolled back everything, and the transaction must stay ended.
    if (errorNumber(error) === ER_LOCK_DEADLOCK) throw error;
    const takenBack = takeBack().catch((failure: unknown) => {
      // Changes that have no image must never be committed.
      if (errorNumber(failure) !== ER_NO_SUCH_SAVEPOINT) link.connection.destroy();
    });
    await unlessTimedOut(error, takenBack);
    if (!untouched || locks === undefined || !isConflict(error) || !waits(statement)) throw error;
    await restoreSession();
    throw new Blocked(error, environment.scoped(locks), false);
  }
}

function waits(statement: RowStatement): boolean {
  return statement.kind !== 'locking-read' || statement.onLocked !== 'fail';
}

/** A caller who set a timeout must hear of it now. The clean-up keeps its place on the connection. */
async function unlessTimedOut(error: unknown, cleanUp: Promise<void>): Promise<void> {
  if (!isTimeout(error)) await cleanUp;
}
