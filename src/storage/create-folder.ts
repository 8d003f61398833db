import { createHash, randomBytes } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { SnapshotMeta } from '../raft/ports.js';
import { type Database, DATABASE_FOLDER, openDatabase } from './database.js';
import { type Claim, claimFolder, contentsOf, LABEL_FILE, writeLabel } from './folder-label.js';
import { type Base, checksumOf, encodeBase, encodeHead, keys, seal } from './records.js';
import { explain, StorageError } from './storage-error.js';
import { WRITE_MARK_FILE, WriteMark } from './write-mark.js';

/** Every cluster's history starts with a snapshot at this position. */
export const FOUNDING_POSITION = { index: 1, term: 1 } as const;
export const FOUNDING_SNAPSHOT_NAME = 'founding';

/** Makes an empty data folder, or finishes making one. */
export async function createFolder(path: string, nodeId: string): Promise<void> {
  await fill(path, nodeId, 'creating', undefined);
}

/** Throws unless a restore may write to `path`. */
export async function checkRestorable(path: string): Promise<void> {
  const names = await contentsOf(path).catch((error: unknown) => {
    throw explain(path, error);
  });
  if (names.length === 0) return;
  throw new StorageError(
    'foreign',
    `${path} is not empty, and a restore never overwrites data. Move it aside or choose a new folder.`,
  );
}

/** Makes a data folder whose node will found a new cluster on the state in `chunks`. */
export async function createRestoredFolder(
  path: string,
  nodeId: string,
  chunks: readonly Uint8Array[],
): Promise<void> {
  await checkRestorable(path);
  try {
    await fill(path, nodeId, 'restoring', chunks);
  } catch (error) {
    const failure = explain(path, error);
    // The claim goes last: until then it keeps a node from starting on the remains.
    if (failure.kind === 'disk') {
      for (const name of [DATABASE_FOLDER, WRITE_MARK_FILE, 'restoring']) {
        await rm(join(path, name), { recursive: true, force: true }).catch(() => undefined);
      }
    }
    throw failure;
  }
}

export function stateDigest(chunks: readonly Uint8Array[]): string {
  const digest = createHash('sha256');
  for (const chunk of chunks) digest.update(`${chunk.length}:`).update(chunk);
  return digest.digest('hex').slice(0, 16);
}

async function fill(
  path: string,
  nodeId: string,
  claim: Claim,
  chunks: readonly Uint8Array[] | undefined,
): Promise<void> {
  await claimFolder(path, claim);
  const database = await openDatabase(path, { create: true });
  try {
    // Only now do we hold the lock, and another process may have made the folder meanwhile.
    if ((await contentsOf(path)).includes(LABEL_FILE)) {
      await rm(join(path, claim), { force: true });
      throw new StorageError('locked', `Another process has just made ${path} its data folder.`);
    }
    const instanceId = randomBytes(16).toString('hex');
    await writeFirstRecords(database, {
      instanceId,
      clusterId: undefined,
      founders: [],
      ...(chunks ? await writeChunks(database, chunks) : { restoredFrom: '', snapshot: undefined }),
    });
    const mark = await WriteMark.open(path, { create: true });
    try {
      mark.advance(0);
      await mark.sync();
    } finally {
      await mark.close();
    }
    await writeLabel(path, claim, { nodeId, instanceId });
  } finally {
    await database.close();
  }
}

async function writeChunks(
  database: Database,
  chunks: readonly Uint8Array[],
): Promise<Pick<Base, 'restoredFrom' | 'snapshot'>> {
  for (const [position, chunk] of chunks.entries()) {
    const key = keys.chunk(FOUNDING_SNAPSHOT_NAME, position);
    await database.put(key, seal(key, chunk), { sync: true });
  }
  const meta: SnapshotMeta = { ...FOUNDING_POSITION, members: [], chunkCount: chunks.length };
  return { restoredFrom: stateDigest(chunks), snapshot: { name: FOUNDING_SNAPSHOT_NAME, meta } };
}

async function writeFirstRecords(database: Database, base: Base): Promise<void> {
  const baseRecord = encodeBase(base);
  const headRecord = encodeHead({
    sequence: 0,
    hardState: { term: 0, votedFor: undefined, commitIndex: 0 },
    lastIndex: base.snapshot?.meta.index ?? 0,
    checksumSum: checksumOf(baseRecord),
  });
  await database.batch(
    [
      { type: 'put', key: keys.base, value: baseRecord },
      { type: 'put', key: keys.head, value: headRecord },
    ],
    { sync: true },
  );
}
