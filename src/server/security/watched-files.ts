/** Files of credentials, which a running node reads again when they change. */
import { statSync } from 'node:fs';
import { errorMessage } from '../../common/error-message.js';
import { readTextFile } from '../config/text-file.js';
import type { Log } from '../node/ports.js';

/** A pipe would be empty at the next look, which revokes every token, or would block the node. */
function readLastingFile(path: string): string {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats && !stats.isFile() && !stats.isDirectory()) {
    throw new Error('It is a pipe or a device, but a node reads it again and again. Name a file.');
  }
  return readTextFile(path);
}

/** Files that only make sense together, such as a certificate and its key. */
export class WatchedFiles<Name extends string> {
  readonly #paths: Readonly<Record<Name, string>>;
  readonly #use: (texts: Record<Name, string>) => void;
  /** What the last look found, and what was last acted on: the texts, or why there are none. */
  #seen: string;
  #settled: string;

  /** `paths` are by setting. `use` must throw before it changes anything, or not at all. */
  constructor(paths: Readonly<Record<Name, string>>, use: (texts: Record<Name, string>) => void) {
    this.#paths = paths;
    this.#use = use;
    this.#seen = this.#settled = this.#attempt(() => {
      const texts = this.#read();
      use(texts);
      return JSON.stringify(texts);
    });
  }

  /** Acts on a change once two looks agree, so that files are not caught half written. */
  look(log: Log): void {
    let texts: Record<Name, string> | undefined;
    let seen: string;
    try {
      seen = JSON.stringify((texts = this.#read()));
    } catch (error) {
      seen = errorMessage(error);
    }
    const steady = seen === this.#seen;
    this.#seen = seen;
    if (!steady || seen === this.#settled) return;
    this.#settled = seen;
    try {
      this.#attempt(() => this.#use(texts ?? this.#read()));
      log.info({}, `Reloaded ${Object.keys(this.#paths).join(', ')}`);
    } catch (error) {
      log.warn({}, `${errorMessage(error)} The node keeps what it read before.`);
    }
  }

  #read(): Record<Name, string> {
    const entries = Object.entries<string>(this.#paths);
    const texts = entries.map(([name, path]) => {
      try {
        return [name, readLastingFile(path)];
      } catch (error) {
        throw entries.length > 1 ? new Error(`${name}: ${errorMessage(error)}`) : error;
      }
    });
    return Object.fromEntries(texts) as Record<Name, string>;
  }

  #attempt<Value>(work: () => Value): Value {
    try {
      return work();
    } catch (error) {
      const files = Object.entries<string>(this.#paths).map((entry) => entry.join(' '));
      throw new Error(`Cannot use ${files.join(', ')}. ${errorMessage(error)}`, { cause: error });
    }
  }
}
