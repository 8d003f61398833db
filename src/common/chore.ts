import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Background work that runs at once and then after each pause, and never keeps the process alive.
 * A run that throws is not reported: the next one tries again.
 */
export class Chore {
  readonly #stopping = new AbortController();

  constructor(pauseMs: number, run: (signal: AbortSignal) => Promise<void>) {
    void this.#repeat(pauseMs, run);
  }

  /** Starts no further run, and aborts the signal of the current one. */
  stop(): void {
    this.#stopping.abort();
  }

  async #repeat(pauseMs: number, run: (signal: AbortSignal) => Promise<void>): Promise<void> {
    const { signal } = this.#stopping;
    while (!signal.aborted) {
      await run(signal).catch(() => undefined);
      await sleep(pauseMs, undefined, { signal, ref: false }).catch(() => undefined);
    }
  }
}
