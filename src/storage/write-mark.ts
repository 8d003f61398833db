import { writeSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { join } from 'node:path';
import { readIfPresent } from './read-if-present.js';
import { seal, unseal } from './records.js';

export const WRITE_MARK_FILE = 'write-mark';

/**
 * The number of the last write that LevelDB has synced, kept outside LevelDB.
 *
 * LevelDB opens a truncated or damaged write-ahead log without a word, since it cannot tell that
 * from a write torn by a crash. The mark tells them apart: it moves after the sync and before the
 * acknowledgement, so a database that is behind it has lost an acknowledged write. It needs no sync
 * of its own for each write, because a mark that lags after a power cut raises no false alarm.
 */
export class WriteMark {
  readonly #file: FileHandle;
  #synced = true;

  private constructor(file: FileHandle) {
    this.#file = file;
  }

  static async read(folder: string): Promise<number> {
    const record = await readIfPresent(join(folder, WRITE_MARK_FILE));
    return unseal(WRITE_MARK_FILE, record, `the file ${WRITE_MARK_FILE}`).readDoubleLE();
  }

  static async open(folder: string, options: { create: boolean }): Promise<WriteMark> {
    return new WriteMark(await open(join(folder, WRITE_MARK_FILE), options.create ? 'w' : 'r+'));
  }

  /** Overwrites twelve bytes in the page cache, which is cheaper than a trip to the thread pool. */
  advance(sequence: number): void {
    const payload = Buffer.allocUnsafe(8);
    payload.writeDoubleLE(sequence);
    const record = seal(WRITE_MARK_FILE, payload);
    writeSync(this.#file.fd, record, 0, record.length, 0);
    this.#synced = false;
  }

  async sync(): Promise<void> {
    if (this.#synced) return;
    this.#synced = true;
    await this.#file.datasync();
  }

  async close(): Promise<void> {
    await this.#file.close();
  }
}
