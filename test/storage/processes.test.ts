import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { readStoppedFolder } from '../../src/storage/stopped-folder.js';
import { eventually } from '../support/eventually.js';
import { scratchFolder } from '../support/cli.js';
import { founded, load, open } from './support.js';

const WRITER = fileURLToPath(new URL('writer.js', import.meta.url));

function startWriter(args: string[], fileSizeBlocks = 'unlimited') {
  const script = `ulimit -f ${fileSizeBlocks} && exec "$@"`;
  const child = spawn('sh', ['-c', script, 'sh', process.execPath, WRITER, ...args]);
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (text) => (output.stdout += text));
  child.stderr.on('data', (text) => (output.stderr += text));
  const acknowledged = () => Number(output.stdout.trimEnd().split('\n').at(-1));
  return {
    child,
    output,
    acknowledged,
    closed: once(child, 'close'),
    reaches: (index: number) => eventually(() => acknowledged() >= index, { intervalMs: 2 }),
  };
}

async function foundedPath(): Promise<string> {
  const path = scratchFolder();
  await (await founded(path)).close();
  return path;
}

test('kill -9 amid writes and snapshots leaves one whole state with all that was acknowledged', async () => {
  const path = await foundedPath();
  for (let round = 0, lastIndex = 1; round < 6; round++) {
    const writer = startWriter([path, 'snapshots']);
    await writer.reaches(lastIndex + 30 + 4 * round);
    writer.child.kill('SIGKILL');
    await writer.closed;

    const { snapshot, entries, chunks } = await load(path);
    lastIndex = snapshot!.index + entries.length;
    expect(lastIndex).toBeGreaterThanOrEqual(writer.acknowledged());
    expect(chunks.map(String)).toEqual([`state at ${snapshot!.index}`]);
  }
});

test('a full disk acknowledges nothing more, says why, and loses nothing', async () => {
  const path = await foundedPath();
  const writer = startWriter([path], '200');
  expect(await writer.closed).toEqual([1, null]);
  expect(writer.output.stderr).toMatch(/^disk: There is no room .* Free some space[^\n]*\n$/);

  const { entries } = await load(path);
  expect(entries.length).toBeGreaterThan(10);
  expect(entries.at(-1)!.index).toBe(writer.acknowledged());
});

test('a start on a full disk is refused, and the folder works once there is room', async () => {
  const [used, fresh] = [await foundedPath(), scratchFolder()];
  for (const path of [used, fresh]) {
    const writer = startWriter([path], '0');
    await writer.closed;
    expect(writer.output.stderr).toMatch(/^disk: There is no room/);
  }
  expect((await load(used)).snapshot).toMatchObject({ index: 1 });
  expect((await load(fresh)).snapshot).toBeUndefined();
});

test("a running node's folder can be neither opened nor restored from", async () => {
  const path = await foundedPath();
  const writer = startWriter([path, 'snapshots']);
  await writer.reaches(5);
  await expect(open(path)).rejects.toThrow(`${path} is in use by another process`);
  await expect(readStoppedFolder(path)).rejects.toMatchObject({ kind: 'locked' });
  await writer.reaches(writer.acknowledged() + 5);
  writer.child.kill('SIGKILL');
  await writer.closed;
});
