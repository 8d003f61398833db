import { type Branch, NeedsAttentionError } from '../../../client/index.js';
import type { Link } from '../../driver/link.js';
import { ER_LOCK_DEADLOCK, errorNumber } from '../../../common/server-error.js';
import type { Environment } from '../environment.js';
import { COMMIT, ROLLBACK } from '../local-transaction.js';
import { OpenTables } from '../tables/open-tables.js';
import { checkReferences } from './check-references.js';
import { netChanges } from './net-changes.js';
import { restoreTable } from './restore-table.js';
import type { UndoLog } from './undo-log.js';
import { decodeRecord, type UndoRecord } from './undo-record.js';

/**
 * With foreign key checks off, rows can go back in any order and nothing cascades; the keys are
 * checked at the end. The lax sql_mode accepts whatever was once stored, such as a zero date.
 */
export const UNDO_SESSION = [
  'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
  "SET time_zone = '+00:00', sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES', " +
    'foreign_key_checks = 0, sql_safe_updates = 0, sql_select_limit = 18446744073709551615, ' +
    'innodb_lock_wait_timeout = 5, lock_wait_timeout = 5, @quorate_undo = 1',
];

const MAX_ATTEMPTS = 5;

/** Phase two of a rollback. It does all of its work in one local transaction, or none. */
export async function rollBackBranch(
  environment: Environment,
  log: UndoLog,
  link: Link,
  branch: Branch,
): Promise<void> {
  for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
    const tables = new OpenTables(environment.catalog, link);
    await link.run('START TRANSACTION');
    try {
      const done = await attemptRollback(environment, log, link, tables, branch).finally(() =>
        tables.release(),
      );
      await link.run(done ? COMMIT : ROLLBACK);
      if (done) return;
    } catch (error) {
      await link.run(ROLLBACK).catch(() => link.connection.destroy());
      if (errorNumber(error) !== ER_LOCK_DEADLOCK) throw error;
    }
  }
  throw new Error(`The undo lost ${MAX_ATTEMPTS} races in a row for its rows.`);
}

/** False if the local commit, or another delivery of this rollback, wrote its row meanwhile. */
async function attemptRollback(
  environment: Environment,
  log: UndoLog,
  link: Link,
  tables: OpenTables,
  branch: Branch,
): Promise<boolean> {
  const stored = await log.lock(link, branch);
  if (stored === 'guard') return true;
  if (stored === 'nothing') {
    if (branch.override === undefined && !(await log.isSameDatabase(link))) {
      throw new NeedsAttentionError(
        `The undo record is missing, and so is the id of ${environment.server.home} in undo_log: ` +
          'the table was emptied, or the address now leads to another database.',
      );
    }
    return log.insertGuard(link, branch);
  }
  if (branch.override !== 'keep') {
    await undo(environment, link, tables, await decodeRecord(stored), branch.override === 'force');
  }
  await log.delete(link, [branch]);
  return true;
}

async function undo(
  environment: Environment,
  link: Link,
  tables: OpenTables,
  record: UndoRecord,
  force: boolean,
): Promise<void> {
  const restored = [];
  for (const changes of await netChanges(record, environment.server.home, tables, force)) {
    restored.push(await restoreTable(link, changes, environment.server.statementBytes, force));
  }
  for (const steps of restored) await checkReferences(environment, link, tables, steps, force);
}
