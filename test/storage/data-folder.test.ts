import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Level } from 'level';
import { expect, test } from 'vitest';
import { createRestoredFolder } from '../../src/storage/create-folder.js';
import { readStoppedFolder } from '../../src/storage/stopped-folder.js';
import { scratchFolder } from '../support/cli.js';
import {
  bytesFor,
  CLUSTER_ID,
  commands,
  fingerprint,
  founded,
  hardState,
  installSnapshot,
  load,
  MEMBERS,
  open,
  write,
} from './support.js';

async function expectRefusedUntouched(path: string, message: RegExp, nodeId?: string) {
  const before = fingerprint(path);
  await expect(open(path, nodeId)).rejects.toThrow(message);
  expect(fingerprint(path)).toEqual(before);
}

test('a folder keeps its instance id for life, and no other has it', async () => {
  const path = join(scratchFolder(), 'not', 'made yet');
  const first = await load(path);
  expect(first).toMatchObject({ clusterId: undefined, snapshot: undefined, entries: [] });
  expect((await load(path)).instanceId).toBe(first.instanceId);
  rmSync(path, { recursive: true });
  expect((await load(path)).instanceId).not.toBe(first.instanceId);
});

test('a node that joins remembers its cluster, and has no snapshot', async () => {
  const path = scratchFolder();
  const folder = await open(path);
  await folder.join(CLUSTER_ID, MEMBERS);
  await folder.close();
  expect(await load(path)).toMatchObject({ clusterId: CLUSTER_ID, snapshot: undefined });
});

test("a fresh volume's lost+found does not make it foreign", async () => {
  const path = scratchFolder();
  mkdirSync(join(path, 'lost+found'));
  expect((await load(path)).entries).toEqual([]);
});

test("other files, another program's LevelDB and a plain file are left alone", async () => {
  const [documents, database] = [scratchFolder(), scratchFolder()];
  writeFileSync(join(documents, 'notes.txt'), 'mine');
  await expectRefusedUntouched(documents, /not a Quorate data folder.*"notes.txt"/);
  await expect(open(join(documents, 'notes.txt'))).rejects.toThrow('is not a folder');

  const other = new Level(database);
  await other.put('key', 'value');
  await other.close();
  await expectRefusedUntouched(database, /not a Quorate data folder/);
});

test("another node's folder and a newer format are left alone", async () => {
  const path = scratchFolder();
  await (await founded(path)).close();
  await expectRefusedUntouched(path, /belongs to node "n1", not to "n2"/, 'n2');

  const label = join(path, 'quorate.json');
  writeFileSync(label, readFileSync(label, 'utf8').replace('"format": 1', '"format": 2'));
  await expectRefusedUntouched(path, /has format 2.*Run the newer version/);
});

test('a database copied in from another folder is refused', async () => {
  const [ours, theirs] = [scratchFolder(), scratchFolder()];
  for (const path of [ours, theirs]) await (await founded(path)).close();
  rmSync(join(ours, 'leveldb'), { recursive: true });
  cpSync(join(theirs, 'leveldb'), join(ours, 'leveldb'), { recursive: true });
  await expect(open(ours)).rejects.toThrow('its database does not belong to its quorate.json');
});

test('a restored folder founds its cluster on the restored chunks', async () => {
  const path = scratchFolder();
  const chunks = [bytesFor('a', 100), bytesFor('b', 100)];
  await createRestoredFolder(path, 'n1', chunks);
  await (await founded(path)).close();
  expect(await load(path)).toMatchObject({
    snapshot: { index: 1, members: MEMBERS, chunkCount: 2 },
    chunks,
  });
  await expect(createRestoredFolder(path, 'n1', [])).rejects.toThrow('never overwrites data');
});

test('a node does not start on a restore that was cut short', async () => {
  const path = scratchFolder();
  await createRestoredFolder(path, 'n1', [bytesFor('a', 100)]);
  cpSync(join(path, 'quorate.json'), join(path, 'restoring'));
  rmSync(join(path, 'quorate.json'));
  await expectRefusedUntouched(path, /did not finish/);
});

test("reading a stopped node's folder changes nothing in it", async () => {
  const path = scratchFolder();
  const folder = await founded(path);
  await installSnapshot(folder, 4, [bytesFor('a', 100)]);
  await write(folder, { entries: commands(5, 7), hardState: hardState(1, 'n1', 6) });
  await folder.close();
  const before = fingerprint(path);

  expect(await readStoppedFolder(path)).toEqual({
    clusterId: CLUSTER_ID,
    chunks: [bytesFor('a', 100)],
    entries: commands(5, 7),
    commitIndex: 6,
    lastEntry: { term: 1, index: 7 },
  });
  expect(fingerprint(path)).toEqual(before);
});

test('a folder that was never part of a cluster is nothing to restore from', async () => {
  const path = scratchFolder();
  await expect(readStoppedFolder(path)).rejects.toThrow("holds no cluster's state");
  await load(join(path, 'n1'));
  for (const source of [join(path, 'n1'), path]) {
    await expect(readStoppedFolder(source)).rejects.toThrow("holds no cluster's state");
  }
});
