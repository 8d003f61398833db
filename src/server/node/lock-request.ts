import type { LockGroup } from '../../coordinator/lock-table.js';

/** A key that is in a request's way. */
export interface Obstacle {
  readonly scope: string;
  readonly key: string;
  /** Undefined if the key is free, but it is an earlier waiter's turn. */
  readonly holder: number | undefined;
}

export type LockFailure =
  | { readonly kind: 'conflict' | 'holder-rolling-back' | 'deadlock'; readonly obstacle: Obstacle }
  | { readonly kind: 'too-many-waiters' }
  /** The requester's own transaction has stopped taking branches. */
  | { readonly kind: 'not-open' }
  /** The same request came again, and took this one's place. */
  | { readonly kind: 'superseded' };

export interface LockRequest {
  /** Undefined for a check from outside any transaction. */
  readonly transactionId: number | undefined;
  readonly requestKey: string;
  readonly locks: readonly LockGroup[];
  /** False for a check, which only waits until the keys are free. */
  readonly takesLocks: boolean;
  readonly waitUntilMs: number;
  readonly waitThroughRollback: boolean;
  /** The keys look free: try for them, and answer with `settle` or `retry`. */
  attempt(ticket: Ticket): void;
  fail(failure: LockFailure): void;
  /** Called if the request has to wait. */
  queued(ticket: Ticket): void;
}

/** A request's place in the order of arrival. */
export interface Ticket {
  readonly request: LockRequest;
  number: number;
  state: 'waiting' | 'attempting' | 'gone';
  inQueues: boolean;
  queuedAtMs: number;
}
