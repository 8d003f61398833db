/** How the leader serves each request. The relay has already checked its form. */

import { assert, required } from '../../common/assert.js';
import { isUndecided } from '../../coordinator/transaction.js';
import { DEFAULT_TIMEOUT_MS } from '../../protocol/limits.js';
import {
  ErrorCode,
  type BeginRequest,
  type ReportRequest,
  type Request,
  type TransactionRequest,
} from '../../protocol/wire.js';
import { refuseBegin, refuseInSaga, refuseWhileBehind } from './admission.js';
import { invalid } from './checks.js';
import type { Duties } from './duties.js';
import type { LeaderSession } from './leader-session.js';
import { checkLocks, notOpen, refuseNotOpen, register } from './lock-operations.js';
import { SagaRequest } from './saga-operations.js';
import { failure, PHASE_ONE_RESULTS, type Result } from './translate.js';

const REPORTED: Result = { $case: 'report', value: {} };

export function serve(duties: Duties, session: LeaderSession, { id, operation }: Request): void {
  if (!operation) {
    // A follower of a later release may forward an operation that this one has never heard of.
    return session.reply(id, invalid('The leader does not know this operation.'));
  }
  switch (operation.$case) {
    case 'begin':
      return begin(duties, session, id, operation.value);
    case 'register':
      return register(duties, session, id, operation.value);
    case 'report':
      return report(duties, session, id, operation.value);
    case 'checkLocks':
      return checkLocks(duties, session, id, operation.value);
    case 'commit':
    case 'rollback':
    case 'status':
      return decideAndWatch(duties, session, id, operation.$case, operation.value);
    default:
      return new SagaRequest(duties, session, id).serve(operation);
  }
}

function begin(
  duties: Duties,
  session: LeaderSession,
  requestId: number,
  { name, timeoutMs, requestKey }: BeginRequest,
): void {
  const refusal = refuseBegin(duties);
  if (refusal) return session.reply(requestId, refusal);
  duties.proposals.submit(
    { kind: 'begin', name, timeoutMs: timeoutMs || DEFAULT_TIMEOUT_MS, requestKey },
    (result) => {
      assert(result.kind === 'created', 'a begin always makes or finds a transaction');
      const xid = duties.coordinator.xid(result.id);
      session.reply(requestId, { $case: 'begin', value: { xid } });
    },
  );
}

function report(
  duties: Duties,
  session: LeaderSession,
  requestId: number,
  { xid, branchId, result: reported, data }: ReportRequest,
): void {
  const { coordinator } = duties;
  const transactionId = coordinator.transactionId(xid);
  if (transactionId === undefined) return refuseNotOpen(duties, session, requestId, xid);
  const refusal = data && refuseWhileBehind(duties);
  if (refusal) return session.reply(requestId, refusal);

  const result = required(PHASE_ONE_RESULTS.get(reported), 'the result in a checked report');
  duties.proposals.submit({ kind: 'report', transactionId, branchId, result, data }, ({ kind }) => {
    const { status, outcome } = coordinator.standing(transactionId);
    if (kind === 'ignored' && status === 'active') {
      const message = `Transaction ${xid} has no branch ${branchId}.`;
      return session.reply(requestId, failure(ErrorCode.INVALID_ARGUMENT, message));
    }
    // After a commit, this is a repeat of a report that the commit has waited for.
    const repeat = outcome === 'commit' && result !== 'failed';
    session.reply(requestId, kind === 'applied' || repeat ? REPORTED : notOpen(duties, xid));
  });
}

function decideAndWatch(
  duties: Duties,
  session: LeaderSession,
  requestId: number,
  kind: 'commit' | 'rollback' | 'status',
  { xid, waitMs, ignoreCleanUp = false }: TransactionRequest,
): void {
  const { coordinator, lockQueue } = duties;
  const untilMs = waitMs === 0 ? 0 : duties.nowMs() + waitMs;
  const watch = (transactionId: number | undefined): void => {
    const needsDecision = kind !== 'status';
    duties.watchers.add({
      session,
      requestId,
      transactionId,
      untilMs,
      needsDecision,
      ignoreCleanUp,
    });
  };

  const transaction = coordinator.find(xid);
  if (kind === 'commit' && transaction?.saga) return session.reply(requestId, refuseInSaga());
  if (kind === 'status' || !transaction || !isUndecided(transaction)) {
    return duties.afterReadBarrier(session, () => watch(coordinator.transactionId(xid)));
  }
  duties.proposals.submit({ kind, transactionId: transaction.id }, () => {
    lockQueue.forgetRelease(transaction.id);
    watch(transaction.id);
  });
  if (kind === 'commit') lockQueue.expectRelease(transaction);
}
