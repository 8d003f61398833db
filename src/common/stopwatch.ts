/**
 * Gives a function that tells the time since now, erring high: the wall clock may be set back, and
 * the monotonic one stops while the machine is suspended.
 */
export function startStopwatch(): () => number {
  const [wallMs, monotonicMs] = [Date.now(), performance.now()];
  return () => Math.max(Date.now() - wallMs, performance.now() - monotonicMs);
}
