import { setTimeout as sleep } from 'node:timers/promises';
import { QuorateError } from '../../src/client/index.js';
import { spreadOf, type Measurement } from '../results.js';
import { usageBetween, type Reading } from '../usage.js';
import { waitUntil } from '../wait-until.js';
import { Tally } from './tally.js';

export interface Workload {
  /** Runs one transaction until its commit returns, and sees to `tally.phaseTwoDone` for it. */
  transact(dueMs: number, tally: Tally): Promise<void>;
  /** How many transactions still wait for their phase two. */
  readonly unfinished: number;
}

export interface Meter {
  readUsage(): Promise<Reading[]>;
}

const PHASE_TWO_LIMIT_MS = 30_000;
const ABANDON_LIMIT_MS = 10_000;
const PAUSE_AFTER_ERROR_MS = 50;

function isConflict(error: unknown): boolean {
  return error instanceof QuorateError && ['LOCK_CONFLICT', 'DEADLOCK'].includes(error.code);
}

/**
 * Callers that run a workload from the moment that this is made. At a fixed rate a transaction is
 * timed from when it was due, so the wait for a free caller counts as latency.
 */
export class Load {
  readonly tally = new Tally();
  readonly #commitsByCaller: Uint32Array;
  readonly #workload: Workload;
  readonly #ratePerSecond: number | undefined;
  readonly #idleCallers: number[];
  readonly #pacer: NodeJS.Timeout | undefined;
  readonly #abandoned = new AbortController();
  readonly #rates: number[] = [];
  #longestPauseMs = 0;
  #scheduleStartMs = performance.now();
  #started = 0;
  #stopped = false;

  constructor(workload: Workload, callers: number, ratePerSecond?: number) {
    this.#workload = workload;
    this.#ratePerSecond = ratePerSecond;
    this.#commitsByCaller = new Uint32Array(callers);
    this.#idleCallers = Array.from({ length: callers }, (_, caller) => caller);
    if (ratePerSecond !== undefined) this.#pacer = setInterval(() => this.#wakeCallers(), 1);
    this.#wakeCallers();
  }

  async runFor(seconds: number): Promise<void> {
    await sleep(seconds * 1000, undefined, { signal: this.#abandoned.signal });
  }

  /** At a fixed rate the schedule then starts afresh, or the queue of cold code would be measured. */
  async warmUp(seconds: number): Promise<void> {
    await this.runFor(seconds);
    if (this.#ratePerSecond === undefined) return;
    this.#scheduleStartMs = Infinity;
    await waitUntil(() => this.#idle, Infinity);
    [this.#scheduleStartMs, this.#started] = [performance.now(), 0];
  }

  /**
   * Counts the time that `during` takes as one repeat, and gives its longest pause. A repeat in
   * which nothing has ended would measure nothing, so it goes on until something does.
   */
  async repeat(during: () => Promise<unknown>): Promise<number> {
    const [startMs, before] = [performance.now(), this.tally.finished];
    await during();
    await waitUntil(
      () => this.tally.finished > before || this.tally.errors > 0,
      PHASE_TWO_LIMIT_MS,
    );
    this.#rates.push(((this.tally.finished - before) * 1000) / (performance.now() - startMs));
    const pauseMs = this.tally.takeLongestPauseMs();
    this.#longestPauseMs = Math.max(this.#longestPauseMs, pauseMs);
    return pauseMs;
  }

  /** Measures the load while `repeats` calls `repeat`, and then lets it finish. */
  async measure(label: string, meter: Meter, repeats: () => Promise<void>): Promise<Measurement> {
    const { tally } = this;
    const usageBefore = await meter.readUsage();
    const startMs = performance.now();
    tally.reset();
    this.#commitsByCaller.fill(0);
    await repeats();
    const measured = {
      label,
      callers: this.#commitsByCaller.length,
      offeredPerSecond: this.#ratePerSecond ?? null,
      overdue: this.#overdue,
      seconds: (performance.now() - startMs) / 1000,
      transactions: tally.finished,
      transactionsPerSecond: spreadOf(this.#rates),
      commitLatencyMs: tally.commitLatencyMs,
      phaseTwoLatencyMs: tally.phaseTwoLatencyMs,
      longestPauseMs: this.#longestPauseMs,
      commitsByCaller: [...this.#commitsByCaller],
      conflicts: tally.conflicts,
    };
    const processes = usageBetween(usageBefore, await meter.readUsage());
    await this.#finish();
    return { ...measured, errors: tally.errors, firstError: tally.firstError, processes };
  }

  /**
   * Starts no more transactions, and fails whoever waits in `runFor`. Those under way get a moment
   * to end, since a pool that closed first would leave their XA branches prepared in the database.
   */
  async abandon(): Promise<void> {
    this.#stop();
    this.#abandoned.abort();
    await waitUntil(() => this.#idle && this.#workload.unfinished === 0, ABANDON_LIMIT_MS);
  }

  get #idle(): boolean {
    return this.#idleCallers.length === this.#commitsByCaller.length;
  }

  get #overdue(): number {
    const due = ((performance.now() - this.#scheduleStartMs) / 1000) * (this.#ratePerSecond ?? 0);
    return Math.max(0, Math.floor(due) - this.#started);
  }

  #stop(): void {
    this.#stopped = true;
    clearInterval(this.#pacer);
  }

  async #finish(): Promise<void> {
    this.#stop();
    // Each call of the SDK has a time limit of its own.
    await waitUntil(() => this.#idle, Infinity);
    if (!(await waitUntil(() => this.#workload.unfinished === 0, PHASE_TWO_LIMIT_MS))) {
      this.tally.failed('A committed transaction got no phase two.', this.#workload.unfinished);
    }
  }

  /** Claims the next transaction, if one is due, and gives the time at which it was. */
  #claim(): number | undefined {
    if (this.#stopped) return undefined;
    const nowMs = performance.now();
    if (this.#ratePerSecond === undefined) return nowMs;
    const dueMs = this.#scheduleStartMs + (this.#started * 1000) / this.#ratePerSecond;
    if (dueMs > nowMs) return undefined;
    this.#started++;
    return dueMs;
  }

  #wakeCallers(): void {
    for (let caller; (caller = this.#idleCallers.at(0)) !== undefined;) {
      const dueMs = this.#claim();
      if (dueMs === undefined) return;
      this.#idleCallers.shift();
      void this.#call(caller, dueMs);
    }
  }

  async #call(caller: number, firstDueMs: number): Promise<void> {
    const { tally } = this;
    const commitsByCaller = this.#commitsByCaller;
    for (let dueMs: number | undefined = firstDueMs; dueMs !== undefined; dueMs = this.#claim()) {
      try {
        await this.#workload.transact(dueMs, tally);
        tally.committed(dueMs);
        commitsByCaller[caller] = (commitsByCaller[caller] ?? 0) + 1;
      } catch (error) {
        if (isConflict(error)) {
          tally.conflicts++;
        } else {
          tally.failed(error);
          await sleep(PAUSE_AFTER_ERROR_MS);
        }
      }
    }
    this.#idleCallers.push(caller);
  }
}
