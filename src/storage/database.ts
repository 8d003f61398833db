import { join } from 'node:path';
import { Level } from 'level';

const MIB = 1024 * 1024;

/** The subfolder of a data folder that LevelDB owns. */
export const DATABASE_FOLDER = 'leveldb';

/** The types of `level` cover only what browsers have too. */
export type Database = Omit<Level<string, Buffer>, 'get'> & {
  get(key: string, options?: { fillCache: boolean }): Promise<Buffer | undefined>;
  compactRange(start: string, end: string): Promise<void>;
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
