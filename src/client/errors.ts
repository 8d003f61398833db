/** Stable names for what went wrong. docs/sdk.md says what to do about each. */
export type QuorateErrorCode =
  | 'INVALID_ARGUMENT'
  | 'LIMIT_EXCEEDED'
  | 'LOCK_CONFLICT'
  | 'DEADLOCK'
  | 'ROLLED_BACK'
  | 'NOT_ACTIVE'
  | 'OUTCOME_UNKNOWN'
  | 'TIMEOUT'
  | 'UNAVAILABLE'
  | 'UNAUTHENTICATED'
  | 'UNSUPPORTED_SQL'
  | 'NEEDS_ATTENTION'
  | 'CLOSED'
  | 'INTERNAL';

export interface QuorateErrorOptions {
  readonly xid?: string | undefined;
  readonly cause?: unknown;
}

export class QuorateError extends Error {
  override name = 'QuorateError';
  readonly code: QuorateErrorCode;
  /** The transaction that the failed call was about, if any. */
  readonly xid: string | undefined;

  constructor(code: QuorateErrorCode, message: string, options: QuorateErrorOptions = {}) {
    super(message, 'cause' in options ? { cause: options.cause } : undefined);
    this.code = code;
    this.xid = options.xid;
  }
}

/**
 * Thrown by a phase-two handler when trying again cannot help. The transaction keeps its locks
 * until an operator acts, and the operator is shown `evidence` as JSON.
 */
export class NeedsAttentionError extends QuorateError {
  override name = 'NeedsAttentionError';
  readonly evidence: unknown;

  constructor(message: string, evidence?: unknown, options?: QuorateErrorOptions) {
    super('NEEDS_ATTENTION', message, options);
    this.evidence = evidence;
  }
}

export function closedError(what: string, xid?: string): QuorateError {
  return new QuorateError('CLOSED', `${what} is closed. Finish its work before closing it.`, {
    xid,
  });
}
