import type { Log } from './node/ports.js';

const REPEAT_AFTER_MS = 60_000;
const MAX_LINES_PER_PERIOD = 100;

/** Writes each distinct line at most once a minute, since refused callers retry many times a second. */
export class QuietLog implements Log {
  readonly #log: Log;
  readonly #written = new Set<string>();
  #periodStartMs = performance.now();

  constructor(log: Log) {
    this.#log = log;
  }

  info(fields: object, message: string): void {
    if (this.#isNews(message)) this.#log.info(fields, message);
  }

  warn(fields: object, message: string): void {
    if (this.#isNews(message)) this.#log.warn(fields, message);
  }

  #isNews(message: string): boolean {
    if (performance.now() - this.#periodStartMs > REPEAT_AFTER_MS) {
      this.#periodStartMs = performance.now();
      this.#written.clear();
    }
    if (this.#written.has(message) || this.#written.size >= MAX_LINES_PER_PERIOD) return false;
    this.#written.add(message);
    return true;
  }
}
