import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { Entry, HardState, Member, StorageWrite } from '../../src/raft/ports.js';
import { DataFolder } from '../../src/storage/data-folder.js';

export const CLUSTER_ID = '0123456789abcdef';
export const MEMBERS: Member[] = [{ id: 'n1', role: 'voter', attributes: { address: 'a:1' } }];

export function open(path: string, nodeId = 'n1'): Promise<DataFolder> {
  return DataFolder.open({
    path,
    nodeId,
    onFailure(error) {
      throw error;
    },
  });
}

export async function founded(path: string): Promise<DataFolder> {
  const folder = await open(path);
  await folder.found(CLUSTER_ID, MEMBERS);
  return folder;
}

/** Bytes that depend on the label alone. */
export function bytesFor(label: string, length: number): Buffer {
  return createHash('shake128', { outputLength: length }).update(label).digest();
}

export function commands(first: number, last: number, term = 1, bytes = 20): Entry[] {
  return Array.from({ length: last - first + 1 }, (_, offset) => {
    const index = first + offset;
    return { index, term, kind: 'command', data: bytesFor(`${index}/${term}`, bytes) };
  });
}

export function hardState(term = 1, votedFor?: string, commitIndex = 1): HardState {
  return { term, votedFor, commitIndex };
}

export function write(folder: DataFolder, change: Partial<StorageWrite>): Promise<void> {
  return new Promise((done) =>
    folder.storage.write({ entries: [], hardState: hardState(), ...change }, done),
  );
}

export async function stage(folder: DataFolder, stagingId: number, chunks: Uint8Array[]) {
  const staged = chunks.map(
    (chunk, position) =>
      new Promise<void>((done) => folder.storage.stageChunk(stagingId, position, chunk, done)),
  );
  await Promise.all(staged);
}

export async function installSnapshot(
  folder: DataFolder,
  index: number,
  chunks: Uint8Array[],
  { discardLog = false, entries = [] as Entry[] } = {},
): Promise<void> {
  await stage(folder, index, chunks);
  const meta = { index, term: 1, members: MEMBERS, chunkCount: chunks.length };
  await write(folder, { snapshot: { stagingId: index, meta, discardLog }, entries });
}

export async function chunksOf(folder: DataFolder, reader = folder.storage.openSnapshot()) {
  const chunks: Uint8Array[] = [];
  while (chunks.length < reader.meta.chunkCount) {
    chunks.push(await new Promise((done) => reader.read(chunks.length, done)));
  }
  reader.close();
  return chunks;
}

/** Everything that a node would start from. */
export async function load(path: string) {
  const folder = await open(path);
  try {
    const stored = folder.takeStoredState();
    const chunks = stored.snapshot ? await chunksOf(folder) : [];
    return { ...stored, chunks, clusterId: folder.clusterId, instanceId: folder.instanceId };
  } finally {
    await folder.close();
  }
}

export function filesUnder(path: string): string[] {
  return readdirSync(path, { recursive: true, encoding: 'utf8' })
    .map((name) => join(path, name))
    .filter((file) => statSync(file).isFile())
    .sort();
}

export function bytesUnder(path: string): number {
  return filesUnder(path).reduce((sum, file) => sum + statSync(file).size, 0);
}

/** Differs if any file has been added, removed or written to. */
export function fingerprint(path: string): string[] {
  return filesUnder(path).map((file) => {
    const digest = createHash('sha1').update(readFileSync(file)).digest('hex');
    return `${file} ${statSync(file).mtimeMs} ${digest}`;
  });
}
