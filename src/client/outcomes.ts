// Reads the cluster's answers about a transaction. The rule: never report an outcome that the
// cluster has not decided.
import {
  Decision,
  RollbackReason,
  type TransactionResponse,
  TransactionState,
} from '../protocol/wire.js';
import type { Connection } from './connection/connection.js';
import { type Result, unexpectedReply } from './connection/operations.js';
import { QuorateError } from './errors.js';
import type { FinalStatus, TransactionStatus } from './types.js';

const STATUSES: Partial<Record<TransactionState, TransactionStatus>> = {
  [TransactionState.ACTIVE]: 'active',
  [TransactionState.COMMITTING]: 'committing',
  [TransactionState.COMMITTED]: 'committed',
  [TransactionState.ROLLING_BACK]: 'rolling-back',
  [TransactionState.ROLLED_BACK]: 'rolled-back',
  [TransactionState.NEEDS_ATTENTION]: 'needs-attention',
  [TransactionState.UNKNOWN]: 'unknown',
};

export const REASONS: Partial<Record<RollbackReason, string>> = {
  [RollbackReason.REQUESTED]: ' because a rollback was requested',
  [RollbackReason.TIMEOUT]: ' because it reached its timeout',
  [RollbackReason.PHASE_ONE_FAILED]: ' because a branch failed, or did not report in time',
  [RollbackReason.OPERATOR]: ' by an operator',
};

/** How long `waitFor` gives the cluster to answer once the caller's time is up. */
const WAIT_GRACE_MS = 2000;

export function commit(connection: Connection, xid: string, waitMs: number): Promise<void> {
  return connection.request({ $case: 'commit', value: { xid, waitMs } }, readCommit);
}

export function rollback(connection: Connection, xid: string, waitMs: number): Promise<void> {
  return connection.request({ $case: 'rollback', value: { xid, waitMs } }, readRollback);
}

export function status(
  connection: Connection,
  xid: string,
  waitMs = 0,
  timeoutMs?: number,
): Promise<TransactionStatus> {
  return connection.request({ $case: 'status', value: { xid, waitMs } }, readStatus, timeoutMs);
}

export async function waitFor(
  connection: Connection,
  xid: string,
  timeoutMs: number,
): Promise<FinalStatus> {
  const deadlineMs = performance.now() + timeoutMs;
  const graceMs = Math.min(WAIT_GRACE_MS, connection.settings.requestTimeoutMs);
  for (let waitMs = timeoutMs; ;) {
    connection.checkOpen(xid);
    const now = await status(connection, xid, waitMs, graceMs);
    if (now === 'committed' || now === 'rolled-back' || now === 'needs-attention') return now;
    if (now === 'unknown') throw forgotten(xid);
    waitMs = Math.ceil(deadlineMs - performance.now());
    if (waitMs <= 0) {
      const message = `Transaction ${xid} is still ${now} after ${timeoutMs} ms.`;
      throw new QuorateError('TIMEOUT', message, { xid });
    }
  }
}

function responseOf(result: Result, xid: string): TransactionResponse {
  if (result.$case !== 'transaction') throw unexpectedReply(xid);
  return result.value;
}

export function readStatus(result: Result, xid: string): TransactionStatus {
  const known = STATUSES[responseOf(result, xid).state];
  if (known === undefined) throw unexpectedReply(xid);
  return known;
}

function readCommit(result: Result, xid: string): void {
  const response = responseOf(result, xid);
  if (response.decision === Decision.COMMIT) return;
  if (response.decision !== Decision.ROLLBACK) throw undecided(response, xid);
  const message = `Transaction ${xid} was rolled back${REASONS[response.rollbackReason] ?? ''}.`;
  throw new QuorateError('ROLLED_BACK', message, { xid });
}

function readRollback(result: Result, xid: string): void {
  const response = responseOf(result, xid);
  if (response.decision === Decision.ROLLBACK) return;
  if (response.decision !== Decision.COMMIT) throw undecided(response, xid);
  const message = `Transaction ${xid} is committed, so it cannot be rolled back.`;
  throw new QuorateError('NOT_ACTIVE', message, { xid });
}

function undecided({ state }: TransactionResponse, xid: string): QuorateError {
  if (state === TransactionState.UNKNOWN) return forgotten(xid);
  const why =
    state === TransactionState.NEEDS_ATTENTION
      ? 'waits for an operator to decide it'
      : 'is undecided';
  const message = `Transaction ${xid} ${why}. Ask with waitFor before you repeat the work.`;
  return new QuorateError('OUTCOME_UNKNOWN', message, { xid });
}

function forgotten(xid: string): QuorateError {
  return new QuorateError(
    'OUTCOME_UNKNOWN',
    `This cluster did not issue ${xid}, or no longer remembers its outcome. Check your own data.`,
    { xid },
  );
}
