import { join } from 'node:path';
import { Level } from 'level';
import type { KeyRange } from './records.js';

const MIB = 1024 * 1024;
const MAX_COMPACTION_PASSES = 3;
const NEGLIGIBLE_BYTES = MIB / 2;

/** The subfolder of a data folder that LevelDB owns. */
export const DATABASE_FOLDER = 'leveldb';

/** The types of `level` cover only what browsers have too. */
export type Database = Omit<Level<string, Buffer>, 'get'> & {
  get(key: string, options?: { fillCache: boolean }): Promise<Buffer | undefined>;
  compactRange(start: string, end: string): Promise<void>;
  approximateSize(start: string, end: string): Promise<number>;
};

/** Opens and locks the LevelDB of the data folder at `path`. */
export async function openDatabase(path: string, options: { create: boolean }): Promise<Database> {
  const database = new Level<string, Buffer>(join(path, DATABASE_FOLDER), {
    createIfMissing: options.create,
    valueEncoding: 'buffer',
    // Records are written once, seldom read and soon deleted, so neither of these would pay.
    compression: false,
    cacheSize: MIB,
    writeBufferSize: 8 * MIB,
    maxFileSize: 8 * MIB,
  });
  await database.open();
  return database as unknown as Database;
}

/**
 * Gives back the space of a range whose records are deleted. A deletion only adds markers, and
 * LevelDB would seldom revisit keys that get no more writes.
 */
export async function compact(database: Database, { gte, lt }: KeyRange): Promise<void> {
  // LevelDB decides first how deep to go, and misses a table that it moves deeper meanwhile.
  for (let pass = 0; pass < MAX_COMPACTION_PASSES; pass++) {
    await database.compactRange(gte, lt);
    if ((await database.approximateSize(gte, lt)) < NEGLIGIBLE_BYTES) return;
  }
}
