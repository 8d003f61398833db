import {
  closeSync,
  openSync,
  writeSync,
  cpSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { basename, join, relative } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { Level } from 'level';
import { describe, expect, onTestFinished, test } from 'vitest';
import { DataFolder } from '../../src/storage/data-folder.js';
import { readStoppedFolder } from '../../src/storage/stopped-folder.js';
import { StorageError } from '../../src/storage/storage-error.js';
import { scratchFolder } from '../support/cli.js';
import {
  bytesFor,
  commands,
  filesUnder,
  founded,
  hardState,
  installSnapshot,
  load,
  open,
  write,
} from './support.js';

const LEVELDB_BLOCK_BYTES = 32 * 1024;

const writeAheadLog = (path: string) => filesUnder(path).find((file) => file.endsWith('.log'))!;

function patch(file: string, change: (bytes: Buffer) => unknown): void {
  const bytes = readFileSync(file);
  change(bytes);
  writeFileSync(file, bytes);
}

function copyOf(path: string): string {
  const copy = scratchFolder();
  cpSync(path, copy, { recursive: true });
  return copy;
}

/** A folder with a table and a write-ahead log, both with overwritten entries. It ends in a vote. */
async function livedInFolder(): Promise<string> {
  const path = scratchFolder();
  let folder = await founded(path);
  await installSnapshot(folder, 10, [bytesFor('a', 3000), bytesFor('b', 3000)]);
  await folder.storage.idle();
  await write(folder, { entries: commands(11, 20, 1, 500) });
  await folder.close();
  folder = await open(path);
  for (let index = 18; index < 58; index += 2) {
    await write(folder, { entries: commands(index, index + 2, index, 700) });
  }
  await write(folder, { hardState: hardState(99, 'n3', 40) });
  await folder.close();
  return path;
}

const harms: Record<string, (file: string, offset: number) => void> = {
  'a flipped bit': (file, offset) => patch(file, (bytes) => (bytes[offset]! ^= 1 << (offset % 8))),
  'a zeroed sector': (file, offset) =>
    patch(file, (bytes) => bytes.fill(0, offset, Math.min(offset + 512, bytes.length))),
  'stray bytes': (file, offset) =>
    patch(file, (bytes) => bytesFor(`${offset}`, 40).copy(bytes, offset)),
  truncation: (file, offset) => truncateSync(file, offset),
};

describe.each(Object.entries(harms))('%s', (_, harm) => {
  test('in any file is refused, or changes nothing that the node starts from', async () => {
    const original = await livedInFolder();
    const expected = await load(copyOf(original));
    const files = filesUnder(original).filter((file) => !/^(LOCK|LOG)/.test(basename(file)));
    const refused = new Set<string>();
    for (const file of files) {
      const { size } = statSync(file);
      const steps = size > 1000 ? 12 : 3;
      const spread = Array.from({ length: steps }, (_, step) => Math.floor((size * step) / steps));
      for (const offset of [...spread, Math.max(0, size - 45), size - 3]) {
        const copy = copyOf(original);
        harm(join(copy, relative(original, file)), offset);
        const outcome = await load(copy).catch((error: unknown) => error);
        const where = `${basename(file)} at ${offset}`;
        if (outcome instanceof StorageError) {
          expect(outcome.message, where).toMatch(/is damaged: .*quorate member remove/s);
          refused.add(file);
        } else {
          expect(isDeepStrictEqual(outcome, expected), where).toBe(true);
        }
      }
    }
    expect([...refused]).toEqual(files);
  });
});

test('a missing file is refused, again and again', async () => {
  const original = await livedInFolder();
  const files = filesUnder(original).filter((file) => !/^(LOCK|LOG)/.test(basename(file)));
  for (const name of [...files.map((file) => relative(original, file)), 'leveldb']) {
    const copy = copyOf(original);
    rmSync(join(copy, name), { recursive: true });
    await expect(load(copy), name).rejects.toMatchObject({ kind: 'damaged' });
    await expect(load(copy), name).rejects.toMatchObject({ kind: 'damaged' });
  }
});

test('a vote that LevelDB drops without a word is noticed', async () => {
  const path = await livedInFolder();
  patch(writeAheadLog(path), (bytes) => (bytes[bytes.length - 1]! ^= 1));
  const bare = new Level(join(copyOf(path), 'leveldb'));
  expect(await bare.get('head')).not.toContain('n3');
  await bare.close();

  await expect(readStoppedFolder(path)).rejects.toThrow(/lost its last 1 .* from a backup/);
  await expect(load(path)).rejects.toThrow('lost its last 1 synced write');
});

test('an overwrite lost from the middle of the log does not bring the old entry back', async () => {
  const path = scratchFolder();
  const folder = await founded(path);
  await write(folder, { entries: commands(2, 2, 1) });
  await write(folder, { entries: commands(2, 2, 2, 2 * LEVELDB_BLOCK_BYTES) });
  await write(folder, { entries: commands(3, 3, 2) });
  await folder.close();
  patch(writeAheadLog(path), (bytes) => (bytes[LEVELDB_BLOCK_BYTES + 100]! ^= 1));

  await expect(load(path)).rejects.toThrow('a write is missing from the middle of the log');
});

test('a write torn by a crash, and so never acknowledged, is dropped quietly', async () => {
  const original = await livedInFolder();
  const folder = await open(original);
  const before = await load(copyOf(original));
  const mark = readFileSync(join(original, 'write-mark'));
  const start = statSync(writeAheadLog(original)).size;
  await write(folder, { entries: commands(59, 60, 100, 30_000), hardState: hardState(100) });
  await folder.close();
  writeFileSync(join(original, 'write-mark'), mark);
  const end = statSync(writeAheadLog(original)).size;

  for (const harm of Object.values(harms)) {
    for (const offset of [start + 1, start + 9, LEVELDB_BLOCK_BYTES + 2, end - 10]) {
      const copy = copyOf(original);
      harm(writeAheadLog(copy), offset);
      expect(isDeepStrictEqual(await load(copy), before)).toBe(true);
    }
  }
  // The mark lags after a power cut too, and then the whole write is kept.
  expect((await load(original)).hardState.term).toBe(100);
});

test('a damaged table block is refused before LevelDB parses it, which can abort the process', async () => {
  const path = await livedInFolder();
  const table = filesUnder(path).find((file) => file.endsWith('.ldb'))!;
  // The second byte of a block is the length of its first key.
  patch(table, (bytes) => (bytes[1] = 3));
  const cause = `the table file ${basename(table)} fails its checksum`;
  await expect(readStoppedFolder(path)).rejects.toThrow(cause);
  await expect(load(path)).rejects.toThrow(cause);
});

test('a snapshot chunk that rots under a running node stops it, and is not handed out', async () => {
  const path = scratchFolder();
  const chunk = bytesFor('rotting', 5000);
  const first = await founded(path);
  await installSnapshot(first, 10, [chunk]);
  await first.close();

  const outcome = new Promise((resolve, reject) => {
    void DataFolder.open({ path, nodeId: 'n1', onFailure: reject }).then(async (folder) => {
      onTestFinished(() => folder.close());
      await folder.storage.idle();
      for (const file of filesUnder(path).filter((name) => name.endsWith('.ldb'))) {
        const offset = readFileSync(file).indexOf(chunk);
        if (offset >= 0) overwrite(file, offset + 10, Buffer.from('rot'));
      }
      folder.storage.openSnapshot().read(0, resolve);
    });
  });
  await expect(outcome).rejects.toThrow('snapshot chunk 0 fails its checksum');
});

/** In place, since LevelDB has the file mapped. */
function overwrite(file: string, offset: number, bytes: Buffer): void {
  const descriptor = openSync(file, 'r+');
  writeSync(descriptor, bytes, 0, bytes.length, offset);
  closeSync(descriptor);
}
