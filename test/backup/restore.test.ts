// One cluster is backed up and then loses its majority. Both copies of it are restored.
import { mkdirSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { credentials, status } from '@grpc/grpc-js';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { layOutCluster } from '../../src/cli/local/layout.js';
import type { Client } from '../../src/client/index.js';
import { callAdmin } from '../../src/server/admin/admin-client.js';
import { downloadBackup } from '../../src/server/backup/download.js';
import { BackupServiceClient } from '../../src/server/backup/wire.js';
import { testClient } from '../cluster/load.js';
import { fingerprint } from '../storage/support.js';
import {
  expectRefusal,
  freePorts,
  launch,
  quorate,
  quorateJson,
  scratchFolder,
} from '../support/cli.js';
import { startCluster, TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';

/** Enough for several chunks, and for more than a stream buffers. */
const MANY_KEYS = Array.from({ length: 30_000 }, (_, number) => `${number}`.padStart(60, 'k'));
/** The backup must be over before this timeout, and the restored cluster must outlast it. */
const TIMEOUT_MS = 8000;

let old: TestCluster;
let backupFile: string;
const xids = { committed: '', rolledBack: '', unfinished: '', undecided: '', afterBackup: '' };
let undecidedUntilMs: number;
let survivorFolder: string;
let lastBranchId: number;

beforeAll(async () => {
  old = await startCluster({ nodes: 3, settings: { snapshotAfter: '1MB' } });
  mkdirSync(join(old.dir, 'backups'));
  backupFile = join(old.dir, 'backups', 'quorate.backup');
});

const cannotCommit = {
  commit: () => Promise.reject(new Error('The database is down.')),
  rollback() {},
};

/** Checks all that both kinds of restore promise. */
async function expectRestored(client: Client, undecidedKey: string): Promise<void> {
  expect(await client.status(xids.committed)).toBe('committed');
  expect(await client.status(xids.rolledBack)).toBe('rolled-back');
  await eventually(() => Date.now() > undecidedUntilMs);

  const finished: unknown[] = [];
  const seats = await client.resource('seats', {
    commit: ({ xid, data }) => finished.push([xid, data]),
    rollback: ({ xid }) => finished.push([xid, 'rolled back']),
  });
  expect(await client.waitFor(xids.unfinished)).toBe('committed');

  const fresh = await client.begin();
  expect(Object.values(xids)).not.toContain(fresh.xid);
  for (const key of [undecidedKey, MANY_KEYS[0], MANY_KEYS.at(-1)!]) {
    const conflict = seats.register(fresh.xid, { locks: [key] });
    await expect(conflict).rejects.toMatchObject({ code: 'LOCK_CONFLICT' });
  }
  await fresh.commit();
  expect(await client.status(xids.undecided)).toBe('needs-attention');
  expect(finished).toContainEqual([xids.unfinished, { seat: '1B' }]);
  expect(finished.flat()).not.toContain(xids.undecided);
}

test('a backup through a follower is a verified file that only its owner reads', async () => {
  const client = await testClient(old.endpoints);
  const seats = await client.resource('seats', cannotCommit);
  const [committed, rolledBack, unfinished, bulky] = await Promise.all(
    [1, 2, 3, 4].map(() => client.begin({ timeoutMs: 600_000 })),
  );
  await seats.register(bulky.xid, { locks: MANY_KEYS });
  await seats.register(unfinished.xid, { locks: ['1B'], data: { seat: '1B' } });
  await Promise.all([committed.commit(), rolledBack.rollback(), unfinished.commit()]);
  const [follower] = await old.followers();
  const undecided = await client.begin({ timeoutMs: TIMEOUT_MS });
  undecidedUntilMs = Date.now() + TIMEOUT_MS;
  await seats.register(undecided.xid, { locks: ['12A'] });

  const saved = await downloadBackup(follower.address, backupFile);
  expect(saved).toMatchObject({ clusterId: client.cluster?.clusterId });
  expect(statSync(backupFile)).toMatchObject({ size: saved.bytes, mode: 0o100600 });
  expect(readdirSync(join(old.dir, 'backups'))).toEqual(['quorate.backup']);

  // The backup cannot know of these two.
  await undecided.commit();
  Object.assign(xids, {
    committed: committed.xid,
    rolledBack: rolledBack.xid,
    unfinished: unfinished.xid,
    undecided: undecided.xid,
    afterBackup: (await client.begin({ timeoutMs: 600_000 })).xid,
  });
});

test('a backup never overwrites a file, and names a folder that it cannot write to', async () => {
  const before = readFileSync(backupFile);
  const run = (file: string) => quorate(['backup', file, '--endpoints', old.endpoints.join()]);
  const [taken, nowhere] = await Promise.all([run(backupFile), run(join(old.dir, 'no', 'file'))]);
  expectRefusal(taken, 'never overwrites');
  expectRefusal(nowhere, 'Cannot write', 'a folder that exists');
  expect(readFileSync(backupFile).equals(before)).toBe(true);
});

test('backups that nobody reads are bounded, and free their places when their callers go', async () => {
  const { address } = await old.leader();
  const client = new BackupServiceClient(address, credentials.createInsecure());
  onTestFinished(() => client.close());
  const stalled = [1, 2].map(() => client.backup({ clusterId: '' }).on('error', () => undefined));
  await Promise.all(stalled.map((call) => new Promise((begun) => call.once('metadata', begun))));
  const file = join(scratchFolder(), 'file');
  await expect(downloadBackup(address, file)).rejects.toMatchObject({
    code: status.RESOURCE_EXHAUSTED,
  });

  for (const call of stalled) call.cancel();
  await eventually(() => downloadBackup(address, file));
});

test('a backup restores into a folder for cluster up, and undecided work waits for an operator', async () => {
  const [dir, basePort] = [scratchFolder(), await freePorts()];
  const restore = ['restore', backupFile, '--dir', dir];
  expect(await quorateJson([...restore, '--base-port', basePort])).toMatchObject({
    undecidedTransactions: 2,
    decidedTransactions: 1,
    locks: MANY_KEYS.length + 2,
  });
  const up = launch(['cluster', 'up', '--dir', dir, '--json']);
  const { nodes } = JSON.parse(await up.prints(/"nodes"/));
  const client = await testClient(nodes[0].address);
  await expectRestored(client, '12A');
  expect(await client.status(xids.afterBackup)).toBe('unknown');

  await client.close();
  await up.stop('SIGTERM');
  expectRefusal(await quorate(restore), 'never overwrites data');
});

test('a backup outlasts the death of the leader, but not of a majority', async () => {
  const client = await testClient(old.endpoints);
  const seats = await client.resource('seats', cannotCommit);
  await old.kill((await old.leader()).id);
  const folder = scratchFolder();
  const run = (name: string) => ['backup', join(folder, name), '--endpoints', old.endpoints.join()];
  expect(await quorateJson(run('first'))).toMatchObject({ file: join(folder, 'first') });

  // From here on the survivor holds one more undecided transaction, which the next test looks for.
  const [leader, [survivor]] = [await old.leader(), await old.followers()];
  const undecided = await client.begin();
  lastBranchId = (await seats.register(undecided.xid, { locks: ['14C'] })).branchId;
  await old.kill(leader.id);
  xids.undecided = undecided.xid;
  await client.close();

  expectRefusal(await quorate(run('second')), 'needs a majority', 'restore');
  expect(readdirSync(folder)).toEqual(['first']);
  await old.kill(survivor.id);
  survivorFolder = survivor.dataDir;
});

test("a survivor's folder restores into each founder's own folder, and stays as it was", async () => {
  const before = fingerprint(survivorFolder);
  const nodes = layOutCluster({ dir: scratchFolder(), nodes: 3, basePort: await freePorts() });
  const restore = (...target: string[]) => quorateJson(['restore', survivorFolder, ...target]);
  const reports = [
    await restore('--config', nodes[0].config, '--config', nodes[1].config),
    await restore('--id', 'n3', '--data-dir', nodes[2].dataDir),
  ];
  expect(reports[0].stateDigest).toBe(reports[1].stateDigest);
  expect(fingerprint(survivorFolder)).toEqual(before);

  const cluster = new TestCluster();
  onTestFinished(() => cluster.stop());
  await cluster.start(nodes);
  const client = await testClient(cluster.endpoints);
  await expectRestored(client, '14C');
  const request = { xid: xids.undecided };
  const { branches } = await callAdmin(cluster.endpoints[0], 'showTransaction', request, 30_000);
  expect(branches).toMatchObject([{ branchId: lastBranchId }]);
  expect(await client.status(xids.afterBackup)).toBe('needs-attention');
});

test('a restore that is not told where to write, or told in two ways, says how', async () => {
  const [nowhere, both, noDir] = await Promise.all([
    quorate(['restore', backupFile]),
    quorate(['restore', backupFile, '--dir', old.dir, '--id', 'n1']),
    quorate(['restore', backupFile, '--nodes', 1]),
  ]);
  expectRefusal(nowhere, '--config', '--dir');
  expectRefusal(both, 'cannot be used with');
  expectRefusal(noDir, 'Add --dir');
});
