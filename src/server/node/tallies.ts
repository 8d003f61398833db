/** What a node has counted since it started. Counting allocates nothing, and metrics read it later. */
import type { Outcome } from '../../coordinator/transaction.js';
import { ErrorCode } from '../../protocol/wire.js';
import { Contention } from './contention.js';

/** The upper ends of the buckets of a duration. One more bucket takes whatever is longer. */
export const BUCKETS_MS: readonly number[] = [
  0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000,
];

/** A histogram. Each duration is counted in one bucket only. */
export class Durations {
  readonly counts = new Float64Array(BUCKETS_MS.length + 1);
  sumMs = 0;

  add(durationMs: number): void {
    let bucket = 0;
    while (durationMs > (BUCKETS_MS[bucket] ?? Infinity)) bucket++;
    this.counts[bucket] = (this.counts[bucket] ?? 0) + 1;
    this.sumMs += durationMs;
  }
}

/** Only a leader counts, so the sum over all nodes is the cluster's figure. */
export class Tallies {
  begun = 0;
  readonly decided: Record<Outcome, number> = {
    commit: 0,
    requested: 0,
    timeout: 0,
    'phase-one-failed': 0,
    operator: 0,
  };
  readonly lockFailures = {
    conflict: 0,
    deadlock: 0,
    'holder-rolling-back': 0,
    'too-many-waiters': 0,
  };
  readonly refusals = { LIMIT_EXCEEDED: 0, OVERLOADED: 0 };
  phaseTwoRetries = 0;
  /** From begin to decision. */
  readonly transactionTimes = new Durations();
  /** From proposing a log entry to applying it. */
  readonly commitTimes = new Durations();
  readonly lockWaits = new Durations();
  readonly contention = new Contention();

  countFailure(code: ErrorCode): void {
    if (code === ErrorCode.LIMIT_EXCEEDED) this.refusals.LIMIT_EXCEEDED++;
    else if (code === ErrorCode.OVERLOADED) this.refusals.OVERLOADED++;
  }
}
