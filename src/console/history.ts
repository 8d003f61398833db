/** Turns the leader's running totals into rates and percentiles over time. */
import type { ActivityReport } from '../protocol/console.js';

const HISTORY_MS = 5 * 60_000;

/** What happened between two reports. A figure is undefined if there is nothing to take it from. */
export interface Interval {
  readonly atMs: number;
  readonly committed?: number;
  readonly rolledBack?: number;
  readonly transactionP50?: number;
  readonly transactionP99?: number;
  readonly commitP50?: number;
  readonly commitP99?: number;
}

/** Estimates as Prometheus does: within a bucket, durations are taken to be spread evenly. */
export function percentile(
  bucketsMs: readonly number[],
  counts: readonly number[],
  fraction: number,
): number | undefined {
  let rank = fraction * counts.reduce((sum, count) => sum + count, 0);
  for (const [bucket, count] of counts.entries()) {
    if (count > 0 && rank <= count) {
      const lowerMs = bucketsMs[bucket - 1] ?? 0;
      return lowerMs + ((bucketsMs[bucket] ?? lowerMs) - lowerMs) * (rank / count);
    }
    rank -= count;
  }
  return undefined;
}

function between(before: ActivityReport, now: ActivityReport): Omit<Interval, 'atMs'> {
  // Another leader has other totals, so the lines have a gap here.
  if (now.term !== before.term || now.timeMs <= before.timeMs) return {};
  const rate = (total: 'committed' | 'rolledBack'): number =>
    (1000 * (now[total] - before[total])) / (now.timeMs - before.timeMs);
  const time = (
    times: 'transactionTimes' | 'commitTimes',
    fraction: number,
  ): number | undefined => {
    const added = now[times].map((count, bucket) => count - (before[times][bucket] ?? 0));
    return percentile(now.bucketsMs, added, fraction);
  };
  return {
    committed: rate('committed'),
    rolledBack: rate('rolledBack'),
    transactionP50: time('transactionTimes', 0.5),
    transactionP99: time('transactionTimes', 0.99),
    commitP50: time('commitTimes', 0.5),
    commitP99: time('commitTimes', 0.99),
  };
}

export class History {
  #intervals: Interval[] = [];
  #last: ActivityReport | undefined;

  get intervals(): readonly Interval[] {
    return this.#intervals;
  }

  add(report: ActivityReport, atMs: number): void {
    if (this.#last) this.#intervals.push({ atMs, ...between(this.#last, report) });
    this.#intervals = this.#intervals.filter((interval) => interval.atMs >= atMs - HISTORY_MS);
    this.#last = report;
  }
}
