import { randomBytes } from 'node:crypto';
import type { Database } from './database.js';
import { type KeyRange, keys, ranges, seal } from './records.js';

/**
 * Counts who needs each snapshot's chunks, and hands them over as garbage when nobody does. The
 * users are the snapshot's staging, the base record while it names the snapshot, each open reader,
 * and each chunk write in flight.
 */
export class ChunkStore {
  readonly #database: Database;
  readonly #discard: (range: KeyRange) => void;
  readonly #userCounts = new Map<string, number>();

  constructor(database: Database, discard: (range: KeyRange) => void) {
    this.#database = database;
    this.#discard = discard;
  }

  /** Names a new snapshot, with the caller as its user. Chunks of an earlier run never match it. */
  create(): string {
    const name = randomBytes(8).toString('hex');
    this.retain(name);
    return name;
  }

  async put(name: string, position: number, chunk: Uint8Array): Promise<void> {
    const key = keys.chunk(name, position);
    this.retain(name);
    // The sync of a later write would not do: LevelDB may have moved on to another log file by
    // then, and it closes the old one unsynced.
    await this.#database.put(key, seal(key, chunk), { sync: true });
    this.release(name);
  }

  retain(name: string): void {
    this.#userCounts.set(name, (this.#userCounts.get(name) ?? 0) + 1);
  }

  release(name: string): void {
    const remaining = (this.#userCounts.get(name) ?? 0) - 1;
    if (remaining > 0) {
      this.#userCounts.set(name, remaining);
    } else {
      this.#userCounts.delete(name);
      this.#discard(ranges.chunks(name));
    }
  }
}
