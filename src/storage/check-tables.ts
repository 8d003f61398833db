/**
 * Verifies the block checksums in LevelDB's table files. LevelDB writes them, but `level` offers no
 * way to have them checked, and parsing a damaged block can abort the process with no explanation.
 */
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { DATABASE_FOLDER } from './database.js';
import { readIfPresent } from './read-if-present.js';
import { Damage } from './storage-error.js';

const FOOTER_BYTES = 48;
const MAGIC = Buffer.from('57fb808b247547db', 'hex');

/** Call it on an open database: by then LevelDB has deleted the tables that a crash left torn. */
export async function checkTables(path: string): Promise<void> {
  const folder = join(path, DATABASE_FOLDER);
  for (const name of await readdir(folder)) {
    const table = name.endsWith('.ldb') ? await readIfPresent(join(folder, name)) : undefined;
    // A compaction may be writing this table. A live one with no footer LevelDB refuses by itself.
    if (!table?.subarray(-MAGIC.length).equals(MAGIC)) continue;
    if (!isSound(table)) throw new Damage(`the table file ${name} fails its checksum`);
  }
}

/** The footer points at two indexes, and their values point at all the other blocks. */
function isSound(table: Buffer): boolean {
  const footer = new Cursor(table.subarray(-FOOTER_BYTES));
  return [blockAt(table, footer), blockAt(table, footer)].every((index) => {
    if (!index) return false;
    const restartCount = index.readUInt32LE(index.length - 4);
    const entries = new Cursor(index.subarray(0, -4 * (restartCount + 1)));
    while (!entries.atEnd) {
      const [, keyBytes] = [entries.varint(), entries.varint(), entries.varint()];
      entries.skip(keyBytes);
      if (!blockAt(table, entries)) return false;
    }
    return true;
  });
}

/** Reads an offset and a size, and gives that block if its checksum is right. */
function blockAt(table: Buffer, handle: Cursor): Buffer | undefined {
  const start = handle.varint();
  const end = start + handle.varint();
  // After a block come one byte for its compression and four for the checksum.
  if (end + 5 > table.length) return undefined;
  const matches = maskedCrc32c(table.subarray(start, end + 1)) === table.readUInt32LE(end + 1);
  return matches ? table.subarray(start, end) : undefined;
}

class Cursor {
  readonly #bytes: Buffer;
  #offset = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  get atEnd(): boolean {
    return this.#offset >= this.#bytes.length;
  }

  skip(count: number): void {
    this.#offset += count;
  }

  varint(): number {
    let value = 0;
    for (let weight = 1; ; weight *= 128) {
      const byte = this.#bytes[this.#offset++] ?? 0;
      value += (byte & 127) * weight;
      if (byte < 128) return value;
    }
  }
}

/** Row `n` holds the checksum of each byte followed by `n` zeros, so one step can take four bytes. */
const CRC32C_TABLE = Int32Array.from({ length: 4 * 256 }, (_, position) => {
  let crc = position & 255;
  const bits = 8 * (1 + (position >> 8));
  for (let bit = 0; bit < bits; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

const lookUp = (row: number, byte: number): number => CRC32C_TABLE[256 * row + (byte & 255)] ?? 0;

function maskedCrc32c(bytes: Buffer): number {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let [crc, offset] = [-1, 0];
  for (; offset + 4 <= bytes.length; offset += 4) {
    crc ^= view.getInt32(offset, true);
    crc = lookUp(3, crc) ^ lookUp(2, crc >>> 8) ^ lookUp(1, crc >>> 16) ^ lookUp(0, crc >>> 24);
  }
  for (; offset < bytes.length; offset++)
    crc = (crc >>> 8) ^ lookUp(0, crc ^ view.getUint8(offset));
  crc = ~crc;
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;
}
