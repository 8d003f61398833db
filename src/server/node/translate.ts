/** From the coordinator's terms to the wire's. */

import type { PhaseOneResult } from '../../coordinator/commands.js';
import type {
  Branch,
  RollbackReason,
  Standing,
  TransactionStatus,
} from '../../coordinator/transaction.js';
import * as wire from '../../protocol/wire.js';
import type { LockFailure, Obstacle } from './lock-request.js';
import { quote } from './text.js';

export type Result = NonNullable<wire.Reply['result']>;

const STATES: Record<TransactionStatus, wire.TransactionState> = {
  active: wire.TransactionState.ACTIVE,
  committing: wire.TransactionState.COMMITTING,
  committed: wire.TransactionState.COMMITTED,
  'rolling-back': wire.TransactionState.ROLLING_BACK,
  'rolled-back': wire.TransactionState.ROLLED_BACK,
  'needs-attention': wire.TransactionState.NEEDS_ATTENTION,
  unknown: wire.TransactionState.UNKNOWN,
};

const REASONS: Record<RollbackReason, { code: wire.RollbackReason; text: string }> = {
  requested: { code: wire.RollbackReason.REQUESTED, text: 'its caller asked for that' },
  timeout: { code: wire.RollbackReason.TIMEOUT, text: 'it timed out' },
  'phase-one-failed': {
    code: wire.RollbackReason.PHASE_ONE_FAILED,
    text: 'a branch failed or did not report in time',
  },
  operator: { code: wire.RollbackReason.OPERATOR, text: 'an operator asked for that' },
};

export const PHASE_ONE_RESULTS = new Map<wire.PhaseOneResult, PhaseOneResult>([
  [wire.PhaseOneResult.PREPARED, 'prepared'],
  [wire.PhaseOneResult.FAILED, 'failed'],
  [wire.PhaseOneResult.WITHDRAWN, 'withdrawn'],
  [wire.PhaseOneResult.PENDING, 'pending'],
]);

export function failure(code: wire.ErrorCode, message: string): Result {
  return { $case: 'failure', value: { code, message } };
}

export function toOverride(override: Branch['override']): wire.Override {
  if (override === undefined) return wire.Override.UNSPECIFIED;
  return override === 'force' ? wire.Override.FORCE : wire.Override.KEEP;
}

export function standingResult(standing: Standing): Result {
  return { $case: 'transaction', value: toResponse(standing) };
}

export function toResponse({ status, outcome }: Standing): wire.TransactionResponse {
  const value: wire.TransactionResponse = {
    state: STATES[status],
    decision: wire.Decision.UNSPECIFIED,
    rollbackReason: wire.RollbackReason.UNSPECIFIED,
  };
  if (outcome === 'commit') {
    value.decision = wire.Decision.COMMIT;
  } else if (outcome) {
    value.decision = wire.Decision.ROLLBACK;
    value.rollbackReason = REASONS[outcome].code;
  }
  return value;
}

export function describeUnknown(xid: string): string {
  return `This cluster does not know transaction ${quote(xid)}: another began it, or it ended long ago.`;
}

/** Why a transaction takes no more work. */
export function notOpenResult(xid: string, { status, outcome }: Standing): Result {
  if (outcome && outcome !== 'commit') {
    const message = `Transaction ${xid} is rolled back: ${REASONS[outcome].text}.`;
    return failure(wire.ErrorCode.ROLLED_BACK, message);
  }
  const message =
    status === 'unknown'
      ? describeUnknown(xid)
      : `Transaction ${xid} takes no more work: ${whyClosed({ status, outcome })}.`;
  return failure(wire.ErrorCode.NOT_ACTIVE, message);
}

function whyClosed({ status, outcome }: Standing): string {
  if (outcome) return 'it is committed';
  return status === 'active' ? 'its commit has begun' : 'it is in doubt after a restore';
}

export function lockFailureResult(
  cause: Exclude<LockFailure, { kind: 'not-open' }>,
  xidOf: (transactionId: number) => string,
): Result {
  const describe = ({ scope, key, holder }: Obstacle): string =>
    `The lock ${quote(key)} in ${quote(scope)} ` +
    (holder === undefined
      ? 'goes to an earlier waiter'
      : `is held by transaction ${xidOf(holder)}`);

  switch (cause.kind) {
    case 'conflict':
      return failure(wire.ErrorCode.LOCK_CONFLICT, `${describe(cause.obstacle)}.`);
    case 'holder-rolling-back': {
      const message = `${describe(cause.obstacle)}, which is rolling back.`;
      const value = { code: wire.ErrorCode.LOCK_CONFLICT, message, holderRollingBack: true };
      return { $case: 'failure', value };
    }
    case 'deadlock':
      return failure(
        wire.ErrorCode.DEADLOCK,
        `${describe(cause.obstacle)}, which is waiting for this one. Roll back and try again.`,
      );
    case 'too-many-waiters':
      return failure(wire.ErrorCode.LIMIT_EXCEEDED, 'Too many requests are waiting for locks.');
    case 'superseded':
      return failure(wire.ErrorCode.UNAVAILABLE, 'The same request was sent again elsewhere.');
  }
}
