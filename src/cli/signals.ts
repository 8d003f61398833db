/** Calls `handle` on each SIGINT, SIGTERM and SIGHUP, in place of ending the process. */
export function onStopSignal(handle: (signal: NodeJS.Signals) => void): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, handle);
}
