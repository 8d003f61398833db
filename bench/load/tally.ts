import { build, type Histogram } from 'hdr-histogram-js';
import { errorMessage } from '../../src/common/error-message.js';
import type { Percentiles } from '../results.js';

function percentiles(microseconds: Histogram): Percentiles {
  const at = (percent: number): number =>
    microseconds.totalCount === 0 ? NaN : microseconds.getValueAtPercentile(percent) / 1000;
  return { p50: at(50), p90: at(90), p99: at(99), p999: at(99.9), max: at(100) };
}

/** What a load has seen. `dueMs` is when a transaction should have begun. */
export class Tally {
  /** Transactions whose phase two is done. */
  finished = 0;
  conflicts = 0;
  errors = 0;
  firstError: string | null = null;
  readonly #commitLatency = build();
  readonly #phaseTwoLatency = build();
  #lastCommitMs = performance.now();
  #longestPauseMs = 0;

  get commitLatencyMs(): Percentiles {
    return percentiles(this.#commitLatency);
  }

  get phaseTwoLatencyMs(): Percentiles {
    return percentiles(this.#phaseTwoLatency);
  }

  committed(dueMs: number): void {
    const nowMs = performance.now();
    this.#commitLatency.recordValue(Math.round((nowMs - dueMs) * 1000));
    this.#longestPauseMs = Math.max(this.#longestPauseMs, nowMs - this.#lastCommitMs);
    this.#lastCommitMs = nowMs;
  }

  phaseTwoDone(dueMs: number): void {
    this.finished++;
    this.#phaseTwoLatency.recordValue(Math.round((performance.now() - dueMs) * 1000));
  }

  failed(error: unknown, count = 1): void {
    this.errors += count;
    this.firstError ??= errorMessage(error);
  }

  /** The longest time without a commit since the last call, counting a pause that still lasts. */
  takeLongestPauseMs(): number {
    const longestMs = Math.max(this.#longestPauseMs, performance.now() - this.#lastCommitMs);
    this.#longestPauseMs = 0;
    return longestMs;
  }

  /** Forgets the warm-up, apart from its errors. */
  reset(): void {
    this.finished = this.conflicts = this.#longestPauseMs = 0;
    this.#commitLatency.reset();
    this.#phaseTwoLatency.reset();
  }
}
