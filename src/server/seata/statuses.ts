/** Where a transaction stands, in the words that make Seata's TM draw the right conclusion. */
import {
  Decision,
  RollbackReason,
  TransactionState,
  type TransactionResponse,
} from '../../protocol/wire.js';
import { GlobalStatus } from './wire/codes.js';

export function globalStatus({ state, decision, rollbackReason }: TransactionResponse): number {
  const timedOut = rollbackReason === RollbackReason.TIMEOUT;
  switch (state) {
    case TransactionState.ACTIVE:
      return GlobalStatus.Begin;
    case TransactionState.COMMITTING:
      return GlobalStatus.Committing;
    case TransactionState.COMMITTED:
      return GlobalStatus.Committed;
    case TransactionState.ROLLING_BACK:
      return timedOut ? GlobalStatus.TimeoutRollbacking : GlobalStatus.Rollbacking;
    case TransactionState.ROLLED_BACK:
      return timedOut ? GlobalStatus.TimeoutRollbacked : GlobalStatus.Rollbacked;
    case TransactionState.NEEDS_ATTENTION:
      if (decision === Decision.COMMIT) return GlobalStatus.CommitFailed;
      if (decision !== Decision.ROLLBACK) return GlobalStatus.UnKnown;
      return timedOut ? GlobalStatus.TimeoutRollbackFailed : GlobalStatus.RollbackFailed;
    default:
      return GlobalStatus.Finished;
  }
}

/**
 * The TM takes every answer to a commit for success, even Rollbacked, except for the timeouts and
 * Finished. So any rollback is called a timeout, and Finished stands for "nobody knows".
 */
export function commitStatus(standing: TransactionResponse): number {
  if (standing.decision === Decision.COMMIT) return globalStatus(standing);
  if (standing.decision !== Decision.ROLLBACK) return GlobalStatus.Finished;
  return standing.state === TransactionState.ROLLED_BACK
    ? GlobalStatus.TimeoutRollbacked
    : GlobalStatus.TimeoutRollbacking;
}

/** A transaction that is in doubt after a restore takes a rollback only from an operator. */
export function rollbackStatus(standing: TransactionResponse): number {
  const status = globalStatus(standing);
  return status === GlobalStatus.UnKnown ? GlobalStatus.RollbackFailed : status;
}
