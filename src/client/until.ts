import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Waits for a condition, or until `performance.now()` reaches the deadline. It polls, so that
 * closing, which is rare, adds no bookkeeping to the paths that are not.
 */
export async function until(condition: () => boolean, deadlineMs: number): Promise<void> {
  while (!condition() && performance.now() < deadlineMs) await sleep(2);
}
