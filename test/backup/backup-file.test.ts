import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { encodeBatch } from '../../src/coordinator/entry-codec.js';
import { encodeBackup, readBackup } from '../../src/server/backup/backup-file.js';
import { restore } from '../../src/server/backup/restore.js';
import { loadSnapshot, registerCommand } from '../coordinator/driver.js';
import { CLUSTER_ID, founded, hardState, load, write } from '../storage/support.js';
import { scratchFolder } from '../support/cli.js';

const header = { clusterId: CLUSTER_ID, index: 7, takenAt: '2026-01-02T03:04:05.000Z' };
const chunks = [Buffer.from('first'), Buffer.alloc(0), Buffer.from('third')];
const bytes = Buffer.concat([...encodeBackup(header, chunks)]);

function fileOf(content: Buffer, folder = scratchFolder()): string {
  writeFileSync(join(folder, 'backup'), content);
  return join(folder, 'backup');
}

const verify = (file: string) => readBackup(file, () => undefined);

test('a backup gives back its header and chunks', async () => {
  const read: Buffer[] = [];
  expect(await readBackup(fileOf(bytes), (chunk) => read.push(chunk))).toEqual(header);
  expect(read).toEqual(chunks);
});

test('a backup that is changed or cut at any byte, or made longer, is refused', async () => {
  const folder = scratchFolder();
  const refusal = /is damaged|is not a Quorate backup|has format/;
  for (let offset = 0; offset < bytes.length; offset++) {
    const changed = Buffer.from(bytes);
    changed[offset] ^= 1 << (offset % 8);
    await expect(verify(fileOf(changed, folder))).rejects.toThrow(refusal);
    await expect(verify(fileOf(bytes.subarray(0, offset), folder))).rejects.toThrow(refusal);
  }
  await expect(verify(fileOf(Buffer.concat([bytes, bytes])))).rejects.toThrow('after its end');
});

test('a backup in a newer format asks for the newer version', async () => {
  const newer = Buffer.from(bytes);
  newer.writeUInt32BE(2, 'QUORATE BACKUP\n'.length);
  await expect(verify(fileOf(newer))).rejects.toThrow(/has format 2.*Use the newer version/);
});

test('a restore writes nothing if the source is bad or any one target is in use', async () => {
  const dir = scratchFolder();
  const targets = ['n1', 'n2'].map((id) => ({ id, dataDir: join(dir, id) }));
  const sound = Buffer.concat([...encodeBackup(header, [])]);
  await expect(restore(fileOf(sound.subarray(0, -1)), targets)).rejects.toThrow('cut short');
  await expect(restore(join(dir, 'absent'), targets)).rejects.toThrow('does not exist');
  expect(readdirSync(dir)).toEqual([]);

  mkdirSync(targets[1].dataDir);
  fileOf(bytes, targets[1].dataDir);
  await expect(restore(fileOf(sound), targets)).rejects.toThrow('never overwrites');
  expect(existsSync(targets[0].dataDir)).toBe(false);
});

test('from a folder, a decision past the commit index is not trusted, but a lock there is kept', async () => {
  const begin = { kind: 'begin', name: '', timeoutMs: 60_000, requestKey: '' } as const;
  const batches = [
    [{ kind: 'adopt', clusterId: CLUSTER_ID }, begin, begin, { kind: 'commit', transactionId: 1 }],
    [registerCommand(2, ['row']), { kind: 'commit', transactionId: 2 }],
  ];
  const entries = batches.map((commands, offset) => {
    const data = encodeBatch({ timeMs: Date.UTC(2026, 0), commands });
    return { index: 2 + offset, term: 1, kind: 'command', data } as const;
  });
  const [source, dataDir] = [scratchFolder(), scratchFolder()];
  const folder = await founded(source);
  await write(folder, { entries, hardState: hardState(1, undefined, 2) });
  await folder.close();

  expect(await restore(source, [{ id: 'n1', dataDir }])).toMatchObject({
    index: 2,
    uncertainEntries: 1,
    lastEntry: { term: 1, index: 3 },
    undecidedTransactions: 1,
    locks: 1,
  });
  const coordinator = loadSnapshot((await load(dataDir)).chunks);
  expect([1, 2].map((id) => coordinator.standing(id).outcome)).toEqual(['commit', undefined]);
});
