import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `condition` holds, and gives false if it still does not after `limitMs`. */
export async function waitUntil(
  condition: () => boolean | Promise<boolean>,
  limitMs: number,
  pollMs = 5,
): Promise<boolean> {
  const giveUpAtMs = performance.now() + limitMs;
  while (!(await condition())) {
    if (performance.now() >= giveUpAtMs) return false;
    await sleep(pollMs);
  }
  return true;
}
