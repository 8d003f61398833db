import type { Entry } from '../raft/ports.js';
import type { Database } from './database.js';
import { LABEL_FILE, type Label } from './folder-label.js';
import {
  type Base,
  checksumOf,
  decodeBase,
  decodeEntry,
  decodeHead,
  type Head,
  keys,
  ranges,
  sumOf,
  unseal,
} from './records.js';
import { Damage } from './storage-error.js';
import { WriteMark } from './write-mark.js';

/** What the storage must remember of its contents in order to go on writing. */
export interface Ledger {
  readonly base: Base;
  readonly baseChecksum: number;
  readonly head: Head;
  /** One for each entry after the snapshot. */
  readonly entryChecksums: number[];
}

interface Recovered {
  readonly ledger: Ledger;
  readonly entries: readonly Entry[];
}

/** Reads all live records, and throws `Damage` unless they are just what was last written. */
export async function recover(path: string, label: Label, database: Database): Promise<Recovered> {
  const head = decodeHead(await database.get(keys.head));
  const baseRecord = await database.get(keys.base);
  const base = decodeBase(baseRecord);
  if (baseRecord === undefined || base.instanceId !== label.instanceId) {
    throw new Damage(`its database does not belong to its ${LABEL_FILE}`);
  }

  const lostWrites = (await WriteMark.read(path)) - head.sequence;
  if (lostWrites > 0) {
    throw new Damage(`the log has lost its last ${lostWrites} synced write(s)`);
  }

  const firstIndex = (base.snapshot?.meta.index ?? 0) + 1;
  const entries: Entry[] = [];
  const entryChecksums: number[] = [];
  const range = ranges.entries(firstIndex, head.lastIndex);
  for await (const [key, record] of database.iterator({ ...range, highWaterMarkBytes: 1 << 20 })) {
    const index = firstIndex + entries.length;
    entries.push(decodeEntry(index, key === keys.entry(index) ? record : undefined));
    entryChecksums.push(checksumOf(record));
  }
  if (firstIndex + entries.length <= head.lastIndex) {
    throw new Damage(`log entry ${firstIndex + entries.length} is missing`);
  }

  const baseChecksum = checksumOf(baseRecord);
  if (sumOf([baseChecksum, sumOf(entryChecksums)]) !== head.checksumSum) {
    throw new Damage('a write is missing from the middle of the log');
  }

  if (base.snapshot) {
    const { name, meta } = base.snapshot;
    for (let position = 0; position < meta.chunkCount; position++) {
      await readChunk(database, name, position);
    }
  }
  return { ledger: { base, baseChecksum, head, entryChecksums }, entries };
}

export async function readChunk(
  database: Database,
  snapshotName: string,
  position: number,
): Promise<Buffer> {
  const key = keys.chunk(snapshotName, position);
  return unseal(key, await database.get(key, { fillCache: false }), `snapshot chunk ${position}`);
}
