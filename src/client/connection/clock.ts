export const TICK_MS = 50;
const MAX_STEP_MS = 250;

/**
 * The time for which this process has been listening. It all but stands still while the event loop
 * is blocked, so that our own stall is never taken for a node's silence. Reading it costs nothing.
 */
export class Clock {
  nowMs = 0;
  #tickedAtMs = performance.now();

  tick(): void {
    const realMs = performance.now();
    this.nowMs += Math.min(realMs - this.#tickedAtMs, MAX_STEP_MS);
    this.#tickedAtMs = realMs;
  }
}

/** The pause after some failures in a row. It is jittered, so that clients do not move in step. */
export function backOffMs(failures: number, maxMs: number, jitter: number): number {
  return Math.min(TICK_MS * 2 ** (failures - 1), maxMs) * (1 - jitter / 2);
}
