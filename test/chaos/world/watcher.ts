import { appendFileSync, openSync } from 'node:fs';

/** Keeps what the processes print, and ends the run when one of them ends unasked. */
export interface Watcher {
  readonly log: (name: string, line: string) => void;
  died(name: string, how: string): void;
  /** Rejects at the first death. */
  readonly failed: Promise<never>;
}

export function watch(logPath: string, nowMs: () => number): Watcher {
  const file = openSync(logPath, 'w');
  let fail: (error: Error) => void;
  const failed = new Promise<never>((_resolve, reject) => (fail = reject));
  // Processes also end when the run is over, and nobody listens then.
  failed.catch(() => undefined);
  return {
    log: (name, line) => appendFileSync(file, `${nowMs().toFixed(0)} ${name} ${line}\n`),
    died: (name, how) => fail(new Error(`${name} ${how}, unasked. Its output is in ${logPath}.`)),
    failed,
  };
}
