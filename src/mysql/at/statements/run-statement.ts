import { QuorateError } from '../../../client/index.js';
import type { Reply } from '../../driver/call.js';
import type { Link } from '../../driver/link.js';
import { errorNumber } from '../../../common/server-error.js';
import { refusal } from '../../sql/refusal.js';
import type { RowStatement } from '../../sql/statement.js';
import type { Environment } from '../environment.js';
import type { Effect } from '../journal.js';
import type { LocalTransaction } from '../local-transaction.js';
import type { LockKeys } from '../lock-keys.js';
import { insert } from './insert.js';
import { lockingRead } from './locking-read.js';
import { isAboutText, type Request, Retry, StaleDefinition, StatementRun } from './run.js';
import { updateOrDelete } from './update-or-delete.js';

/** A write has an effect. A locking read has the locks that must be free. */
export type Outcome = { readonly reply: Reply } & (
  { readonly effect: Effect } | { readonly locks: LockKeys }
);

const MAX_ATTEMPTS = 4;

/**
 * Runs a statement until its images are known to be complete. `rewind` takes back an attempt that
 * will be made again. If this throws, the caller must take back the last one.
 */
export async function runStatement(
  environment: Environment,
  local: LocalTransaction,
  request: Request,
  statement: RowStatement,
  rewind: () => Promise<void>,
): Promise<Outcome> {
  const { link, tables } = local;
  let misses = 0;
  for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
    const run = new StatementRun({
      environment,
      local,
      request,
      isFirstAttempt: attempt === 1,
      misses,
    });
    try {
      const outcome = await dispatch(run, statement);
      if (await tables.confirm('use')) return outcome;
    } catch (error) {
      if (error instanceof Retry) misses++;
      else if (!(error instanceof StaleDefinition)) {
        if (run.failedInStatement || !mayComeFromText(error)) throw error;
        if (await tables.confirm('failure')) throw await explain(link, request.source.text, error);
      }
    }
    await rewind();
  }
  throw refusal(
    `the rows that it changes were different each of the ${MAX_ATTEMPTS} times that it was tried`,
    'Select the keys with FOR UPDATE first, and then change the rows by key.',
  );
}

function dispatch(run: StatementRun, statement: RowStatement): Promise<Outcome> {
  if (statement.kind === 'insert') return insert(run, statement);
  return statement.kind === 'locking-read'
    ? lockingRead(run, statement)
    : updateOrDelete(run, statement);
}

/** Whether a wrong statement, or a stale definition of its table, could be the cause. */
function mayComeFromText(error: unknown): boolean {
  return error instanceof QuorateError ? error.code === 'UNSUPPORTED_SQL' : isAboutText(error);
}

const ER_UNSUPPORTED_PS = 1295;
const ER_PS_MANY_PARAM = 1390;
const ER_MAX_PREPARED_STMT_COUNT = 1461;

/** If the user's statement is wrong, they get the server's own words about it, as on a plain pool. */
async function explain(link: Link, text: string, error: unknown): Promise<unknown> {
  const own = await link.findError(text);
  const number = errorNumber(own);
  const aboutPreparing = [
    undefined,
    ER_UNSUPPORTED_PS,
    ER_PS_MANY_PARAM,
    ER_MAX_PREPARED_STMT_COUNT,
  ];
  return aboutPreparing.includes(number) ? error : own;
}
