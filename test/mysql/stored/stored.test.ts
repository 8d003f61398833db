/** What a released version has stored must open whole in this one. `record.ts` makes the samples. */
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createConnection } from 'mysql2/promise';
import { describe, expect, inject, onTestFinished, test } from 'vitest';
import { layOutCluster } from '../../../src/cli/local/layout.js';
import { LocalCluster } from '../../../src/cli/local/local-cluster.js';
import { decodeBatch } from '../../../src/coordinator/entry-codec.js';
import { readBackup } from '../../../src/server/backup/backup-file.js';
import { readStoppedFolder } from '../../../src/storage/stopped-folder.js';
import { loadSnapshot } from '../../coordinator/driver.js';
import { freePorts, quorateJson, restoredNode, scratchFolder } from '../../support/cli.js';
import { eventually } from '../../support/eventually.js';
import { PROGRAM } from '../../support/program.js';
import {
  CREATE_DATABASE,
  DATABASE,
  type Manifest,
  openShop,
  SAMPLES,
  stockOf,
  VALUE,
} from './shop.js';

async function nodeOn(folder: string): Promise<string> {
  const nodes = layOutCluster({ dir: scratchFolder(), nodes: 1, basePort: await freePorts() });
  cpSync(folder, nodes[0].dataDir, { recursive: true });
  const cluster = new LocalCluster({ program: PROGRAM });
  onTestFinished(() => cluster.stop());
  await cluster.start(nodes);
  return nodes[0].address;
}

async function databaseFrom(script: string) {
  const db = await createConnection({
    uri: inject('mysqlUrl'),
    multipleStatements: true,
    dateStrings: true,
    rowsAsArray: true,
  });
  await db.query(`DROP DATABASE IF EXISTS ${DATABASE}; ${CREATE_DATABASE}`);
  onTestFinished(() => db.query(`DROP DATABASE ${DATABASE}`).then(() => db.end()));
  await db.query(readFileSync(script, 'utf8'));
  return async (sql: string) => (await db.query(sql))[0];
}

describe.for(readdirSync(SAMPLES))('what %s stored', (name) => {
  const path = (file: string) => join(SAMPLES, name, file);
  const manifest: Manifest = JSON.parse(readFileSync(path('manifest.json'), 'utf8'));
  const undecided = manifest.purchases.filter(({ decision }) => decision === 'none');

  /** `decide` gets a function that runs a command on the node. */
  async function expectWorkToFinish(address: string, decide: (run) => Promise<void>) {
    const run = (...args: string[]) => quorateJson([...args, '--endpoints', address]);
    const rows = await databaseFrom(path('database.sql'));
    // A commit has freed its locks. Each other purchase holds its three items.
    const holders = manifest.purchases.filter(({ decision }) => decision !== 'commit');
    const { locks } = await run('locks');
    expect(locks.map(({ holderXid }) => holderXid).sort()).toEqual(
      holders.flatMap(({ xid }) => [xid, xid, xid]).sort(),
    );

    await decide(run);
    const url = new URL(DATABASE, inject('mysqlUrl')).href;
    const shop = await openShop(address, url, () => 'shipped at last');
    onTestFinished(() => shop.close());

    for (const { xid, id, decision } of manifest.purchases) {
      const sold = decision === 'commit';
      expect(await shop.tc.waitFor(xid)).toBe(sold ? 'committed' : 'rolled-back');
      expect(await rows(`SELECT * FROM account WHERE id = ${id}`)).toEqual([
        [id, sold ? 90 : 100, 0],
      ]);
      const [[, , , added, picture]] = stockOf(id);
      const afterSale = [
        [id * 10, 'sold', '0.0000', added, picture],
        [id * 10 + 2, 'new', null, null, null],
      ];
      expect(await rows(`SELECT * FROM item WHERE id DIV 10 = ${id} ORDER BY id`)).toEqual(
        sold ? afterSale : stockOf(id),
      );
    }
    expect(shop.seen).toEqual(manifest.purchases.map(() => [VALUE, VALUE]));

    for (const id of Object.keys(manifest.runningSagas)) {
      const result = await (await shop.delivery.find(id)).result();
      expect(result).toEqual({ input: VALUE, parcel: VALUE, shipped: 'shipped at last' });
    }
    expect(shop.packed).toEqual([]);

    await eventually(async () => {
      expect(await rows('SELECT xid FROM undo_log WHERE log_status = 0')).toEqual([]);
    });
    expect((await run('locks')).locks).toEqual([]);
  }

  test('a node serves from its data folder, and all unfinished work ends as decided', async () => {
    await expectWorkToFinish(await nodeOn(path('data')), async (run) => {
      for (const { xid } of undecided) await run('tx', 'rollback', xid);
    });
  });

  test('its backup restores, and the same work ends once an operator has decided', async () => {
    await expectWorkToFinish(await restoredNode(path('cluster.backup')), async (run) => {
      for (const { xid } of undecided) {
        await run('tx', 'resolve', xid, '--rollback', '--reason', 'restored', '--yes');
      }
      for (const xid of Object.values(manifest.runningSagas)) await run('tx', 'retry', xid);
    });
  });

  // A running node would forget these at once, since they are older than it keeps them for.
  test('both still have the outcomes of finished work', async () => {
    const folder = await readStoppedFolder(path('data'));
    expect(folder.chunks).not.toEqual([]);
    expect(folder.entries).not.toEqual([]);
    const backup = { chunks: [], entries: [] };
    await readBackup(path('cluster.backup'), (chunk) => backup.chunks.push(chunk));

    for (const { chunks, entries } of [folder, backup]) {
      const coordinator = loadSnapshot(chunks);
      for (const entry of entries) {
        if (entry.kind === 'command') coordinator.applyBatch(decodeBatch(entry.data));
      }
      for (const [xid, status] of Object.entries(manifest.outcomes)) {
        expect(coordinator.standing(coordinator.transactionId(xid)).status).toBe(status);
      }
      for (const xid of manifest.endedSagas) {
        expect(coordinator.sagas.ended(coordinator.transactionId(xid))?.outcome).toBe('commit');
      }
    }
  });
});
