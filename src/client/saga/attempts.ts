import { setTimeout as sleep } from 'node:timers/promises';
import { NeedsAttentionError, QuorateError } from '../errors.js';
import { describe } from '../task-result.js';
import type { Lease } from './lease.js';
import type { Policy } from './step-options.js';

export type Ending =
  | { readonly kind: 'returned'; readonly value: unknown }
  | { readonly kind: 'threw'; readonly error: unknown };

type Work = (attempt: number, signal: AbortSignal) => unknown;

export async function endingOf(work: () => unknown): Promise<Ending> {
  try {
    return { kind: 'returned', value: await work() };
  } catch (error) {
    return { kind: 'threw', error };
  }
}

/** The pause after some failures in a row. It is jittered, so that sagas do not move in step. */
export function pauseMs({ delayMs, maxDelayMs }: Policy, failures: number, jitter: number): number {
  return Math.min(delayMs * 2 ** (failures - 1), maxDelayMs) * (1 - jitter / 4);
}

/** Tries one step or compensation until it returns, its policy gives up, or it is stopped. */
export class Attempts {
  readonly #what: string;
  readonly #policy: Policy;
  readonly #lease: Lease;
  #stopped = false;
  #current: AbortController | undefined;
  #pause: AbortController | undefined;

  constructor(what: string, policy: Policy, lease: Lease) {
    this.#what = what;
    this.#policy = policy;
    this.#lease = lease;
  }

  /** Gives nothing if it was stopped first. A failure after the stop may be due to it. */
  async run(work: Work): Promise<Ending | undefined> {
    try {
      for (let attempt = 1; (await this.#lease.confirm()) && !this.#isStopped(); attempt++) {
        const ending = await this.#try(work, attempt);
        if (ending.kind === 'returned') return ending;
        if (this.#isStopped()) break;
        try {
          if (!this.#worthRetrying(attempt, ending.error)) return ending;
        } catch (thrown) {
          // As the step's own failure, so that forward recovery does not turn into a rollback.
          const message = `${this.#what} failed with "${describe(ending.error)}", and its retry.when threw: ${describe(thrown)}`;
          return {
            kind: 'threw',
            error: new QuorateError('INVALID_ARGUMENT', message, { cause: ending.error }),
          };
        }
        this.#lease.noteFailure(this.#what, attempt, ending.error);
        await this.#backOff(attempt);
      }
      return undefined;
    } finally {
      this.#lease.clearFailure(this.#what);
    }
  }

  /** Makes no further attempt. */
  stop(): void {
    this.#stopped = true;
    this.#pause?.abort();
  }

  /** Also asks the running attempt to give up. */
  abort(reason: Error): void {
    this.stop();
    this.#current?.abort(reason);
  }

  #isStopped(): boolean {
    return this.#stopped;
  }

  #worthRetrying(attempt: number, error: unknown): boolean {
    if (attempt >= this.#policy.attempts || error instanceof NeedsAttentionError) return false;
    return this.#policy.when(error);
  }

  async #backOff(failures: number): Promise<void> {
    const { signal } = (this.#pause = new AbortController());
    const delayMs = pauseMs(this.#policy, failures, Math.random());
    await sleep(delayMs, undefined, { signal }).catch(() => undefined);
  }

  #try(work: Work, attempt: number): Promise<Ending> {
    const { timeoutMs } = this.#policy;
    const controller = (this.#current = new AbortController());
    return new Promise((resolve) => {
      const timeOut = (): void => {
        const error = new QuorateError('TIMEOUT', `${this.#what} took over ${timeoutMs} ms.`);
        resolve({ kind: 'threw', error });
        controller.abort(error);
      };
      const timer = timeoutMs === Infinity ? undefined : setTimeout(timeOut, timeoutMs);
      void endingOf(() => work(attempt, controller.signal)).then((ending) => {
        clearTimeout(timer);
        resolve(ending);
      });
    });
  }
}
