/** What the leader checks before it lets new work in. Ending old work is never refused. */

import type { Transaction } from '../../coordinator/transaction.js';
import { ErrorCode, type RegisterRequest } from '../../protocol/wire.js';
import type { Duties } from './duties.js';
import { quote } from './text.js';
import { failure, type Result } from './translate.js';

export function refuseBegin(duties: Duties): Result | undefined {
  const { coordinator, settings, proposals } = duties;
  if (
    coordinator.transactions.size + proposals.unapplied.transactions >=
    settings.openTransactions
  ) {
    return pastLimit(`The cluster has ${settings.openTransactions} unfinished transactions`);
  }
  return refuseWhileBehind(duties);
}

export function refuseRegister(
  duties: Duties,
  transaction: Transaction,
  { resource, locks }: RegisterRequest,
): Result | undefined {
  const { coordinator, settings, phaseTwo } = duties;
  if (transaction.saga) return refuseInSaga();
  const { unapplied } = duties.proposals;
  const room = settings.branchesPerTransaction - transaction.branches.length;
  if (unapplied.branches >= room && unapplied.branchesOf(transaction.id) >= room) {
    return pastLimit(`The transaction has ${settings.branchesPerTransaction} branches`);
  }
  let keyCount = 0;
  for (const { keys } of locks) keyCount += keys.length;
  if (keyCount > 0 && coordinator.locks.size + unapplied.keys + keyCount > settings.locks) {
    return pastLimit(`The cluster would hold more than ${settings.locks} locks`);
  }
  if (coordinator.branchBytes >= settings.branchBytes) {
    return pastLimit(`The cluster holds ${settings.branchBytes} bytes of branches`);
  }
  if (phaseTwo.backlog(resource) >= settings.backlogPerResource) {
    return failure(
      ErrorCode.OVERLOADED,
      `${settings.backlogPerResource} branches of ${quote(resource)} are waiting for phase two.`,
    );
  }
  return refuseWhileBehind(duties);
}

export function refuseSaga(duties: Duties): Result | undefined {
  const { coordinator, settings } = duties;
  if (coordinator.branchBytes >= settings.branchBytes) {
    return pastLimit(`The cluster holds ${settings.branchBytes} bytes of branches and sagas`);
  }
  if (coordinator.sagas.endedBytes >= settings.endedSagaBytes) {
    return pastLimit(`The cluster keeps ${settings.endedSagaBytes} bytes of ended sagas`);
  }
  return refuseBegin(duties);
}

/** Running sagas may pass the limit that stops new ones, since only by going on do they end. */
export function refuseSagaStep(duties: Duties): Result | undefined {
  return duties.coordinator.branchBytes >= 2 * duties.settings.branchBytes
    ? failure(ErrorCode.OVERLOADED, 'The cluster has no room for another step until sagas end.')
    : refuseWhileBehind(duties);
}

export function refuseInSaga(): Result {
  return failure(
    ErrorCode.INVALID_ARGUMENT,
    'This transaction is a saga: it takes no branches, and commits when its function returns. ' +
      'Begin a transaction of its own inside a step.',
  );
}

export function refuseWhileBehind({ proposals, settings }: Duties): Result | undefined {
  return proposals.queuedBytes >= settings.queuedBytes
    ? failure(ErrorCode.OVERLOADED, 'Requests are arriving faster than the log can store them.')
    : undefined;
}

function pastLimit(what: string): Result {
  return failure(ErrorCode.LIMIT_EXCEEDED, `${what}, which is the limit.`);
}
