// What the return or the throw of a caller's function means for its transaction.
import type { Span } from '@opentelemetry/api';
import type { Connection } from './connection/connection.js';
import { type Context, TransactionScope } from './context.js';
import { QuorateError } from './errors.js';
import { commit, rollback } from './outcomes.js';
import { inSpan, isTracing, XID_ATTRIBUTE } from './tracing.js';
import { begin, ScopedTransaction } from './transaction.js';
import type { RunningTransaction, TransactionOptions } from './types.js';

type Work<T> = (transaction: RunningTransaction) => T;

export function runInScope<T>(
  context: Context,
  scope: TransactionScope,
  work: () => T,
): Promise<Awaited<T>> {
  return context.run(scope, async (): Promise<Awaited<T>> => {
    let value: Awaited<T>;
    try {
      value = await work();
    } catch (error) {
      await scope.end('threw');
      throw error;
    }
    const ending = scope.end('returned');
    if (ending) await ending;
    return value;
  });
}

export function runTransaction<T>(
  connection: Connection,
  context: Context,
  options: Required<TransactionOptions>,
  work: Work<T>,
): Promise<Awaited<T>> {
  if (!isTracing()) return transact(connection, context, options, work);
  return inSpan('quorate transaction', { 'quorate.name': options.name || undefined }, (span) =>
    transact(connection, context, options, work, span),
  );
}

async function transact<T>(
  connection: Connection,
  context: Context,
  options: Required<TransactionOptions>,
  work: Work<T>,
  span?: Span,
): Promise<Awaited<T>> {
  const xid = await begin(connection, options);
  span?.setAttribute(XID_ATTRIBUTE, xid);
  const scope = new TransactionScope(xid, true);
  let committing = false;
  try {
    const value = await runInScope(context, scope, () =>
      work(new ScopedTransaction(connection, xid)),
    );
    committing = true;
    await commit(connection, xid, scope.commitWaitMs);
    return value;
  } catch (error) {
    // After a commit that was refused, the rollback is only a way to wait for the undo.
    if (!committing || (error instanceof QuorateError && error.code === 'ROLLED_BACK')) {
      // The caller's own error matters more than ours, and the timeout rolls back if we cannot.
      await rollback(connection, xid, connection.settings.rollbackWaitMs).catch(() => undefined);
    }
    throw error;
  }
}

/**
 * The function was promised all or nothing, and its part cannot be undone alone. So if it throws,
 * the whole transaction is rolled back, whatever the code around it does with the error.
 */
export async function runNested<T>(
  connection: Connection,
  scope: TransactionScope,
  work: Work<T>,
): Promise<Awaited<T>> {
  const { xid } = scope;
  // Beginning afresh here would let the stragglers of a failed transaction commit on their own.
  scope.checkLive();
  const leave = scope.commits ? scope.enlist({ end: () => refuseUnfinished(xid) }) : undefined;
  try {
    return await work(new ScopedTransaction(connection, xid));
  } catch (cause) {
    const message = `Transaction ${xid} is rolled back, because a transaction nested in it threw.`;
    const rolledBack = new QuorateError('ROLLED_BACK', message, { xid, cause });
    // Where the commit is up to another service, only the cluster can promise that there is none.
    if (scope.commits) scope.fail(rolledBack);
    await rollback(connection, xid, 0).then(
      () => scope.fail(rolledBack),
      (error: unknown) => scope.fail(error),
    );
    throw cause;
  } finally {
    leave?.();
  }
}

function refuseUnfinished(xid: string): never {
  throw new QuorateError(
    'ROLLED_BACK',
    `Transaction ${xid} is rolled back, because a transaction nested in it was still running ` +
      'when its function returned. Await the nested one.',
    { xid },
  );
}
