import { onStopSignal } from './signals.js';

/** Registers something to undo. The last one registered runs first. */
export type Defer = (cleanUp: () => unknown) => void;

/** Runs `work`, and then what it deferred: after success, failure or Ctrl-C alike. */
export async function withCleanUp<Result>(
  work: (defer: Defer) => Promise<Result>,
): Promise<Result> {
  const cleanUps: (() => unknown)[] = [];
  const interrupted = new Promise<never>((_resolve, reject) => {
    onStopSignal((signal) => reject(new Error(`Stopped by ${signal}.`)));
  });
  const outcome = Promise.race([work((cleanUp) => cleanUps.push(cleanUp)), interrupted]);

  const failures: unknown[] = [];
  await outcome.catch((error: unknown) => failures.push(error));
  for (let next = cleanUps.pop(); next !== undefined; next = cleanUps.pop()) {
    try {
      await next();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
  return outcome;
}
