/**
 * Records a sample of what this version stores, for every later version to open:
 *
 *   npm run build && npx tsx test/mysql/stored/record.ts NAME
 */
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Connection, createConnection } from 'mysql2/promise';
import { ScratchCluster } from '../../../src/cli/local/local-cluster.js';
import { connect } from '../../../src/client/index.js';
import { SCHEMA_DDL } from '../../../src/mysql/index.js';
import { downloadBackup } from '../../../src/server/backup/download.js';
import { startDatabaseServer } from '../../support/database/server.js';
import { eventually } from '../../support/eventually.js';
import { PROGRAM } from '../../support/program.js';
import { CREATE_DATABASE, DATABASE, openShop, SAMPLES, SHOP_DDL, stockOf, VALUE } from './shop.js';

const DDL = SHOP_DDL + SCHEMA_DDL;
const manifest = { purchases: [], outcomes: {}, endedSagas: [], runningSagas: {} };

/** Leaves transactions and sagas in each state that can last. */
async function leaveWork(cluster: ScratchCluster, url: string, db: Connection) {
  const [address] = cluster.endpoints;
  const shipping = new Set();
  const shop = await openShop(address, url, (id) =>
    id.startsWith('ended') ? 'shipped' : new Promise(() => shipping.add(id)),
  );
  await using tm = await connect(address);
  const decisions = [];

  for (const round of [1, 2]) {
    for (const decision of ['commit', 'rollback']) {
      const tx = await tm.begin();
      await tx[decision]();
      manifest.outcomes[tx.xid] = await tm.waitFor(tx.xid);
    }
    const ended = await shop.delivery.start(VALUE, { id: `ended ${round}` });
    await ended.result();
    manifest.endedSagas.push(ended.xid);
    const id = `running ${round}`;
    manifest.runningSagas[id] = (await shop.delivery.start(VALUE, { id })).xid;
    await eventually(() => shipping.has(id));

    for (const decision of ['commit', 'rollback', 'none']) {
      const id = manifest.purchases.length + 1;
      await db.query('INSERT INTO item VALUES ?', [stockOf(id)]);
      await db.query('INSERT INTO account VALUES (?, 100, 0)', [id]);
      const tx = await tm.begin({ timeoutMs: 600_000 });
      await shop.tc.join(tx.xid, () => shop.buy(id));
      manifest.purchases.push({ xid: tx.xid, id, decision });
      if (decision !== 'none') decisions.push(() => tx[decision]({ waitMs: 0 }));
    }
  }

  // With the shop gone, phase two stays pending.
  await shop.close();
  for (const decide of decisions) await decide();
}

async function dump(db: Connection): Promise<string> {
  let script = DDL;
  for (const table of ['item', 'account', 'undo_log', 'tcc_fence_log']) {
    const [rows] = await db.query({ sql: `SELECT * FROM ${table}`, rowsAsArray: true });
    for (const row of rows) script += db.format(`INSERT INTO ${table} VALUES (?);\n`, [row]);
  }
  return script;
}

const [name] = process.argv.slice(2);
if (!name) throw new Error('Give the sample a name, such as the version of the release.');
const sample = join(SAMPLES, name);
// It fails if the sample exists: a released one is never recorded again.
mkdirSync(sample);

const server = await startDatabaseServer();
const cluster = new ScratchCluster({ program: PROGRAM });
try {
  // So that the folder has some of the work in a snapshot, and the rest in its log.
  await cluster.create(1, { snapshotAfter: '3KiB' });
  const db = await createConnection({
    uri: server.url,
    multipleStatements: true,
    dateStrings: true,
    supportBigNumbers: true,
  });
  await db.query(`${CREATE_DATABASE} ${DDL}`);
  await leaveWork(cluster, new URL(DATABASE, server.url).href, db);

  await cluster.kill('n1');
  cpSync(cluster.node('n1').dataDir, join(sample, 'data'), {
    recursive: true,
    // LevelDB's diary, which it does not read.
    filter: (path) => !/LOG(\.old)?$/.test(path),
  });
  await cluster.restart('n1');
  await downloadBackup((await cluster.leader()).address, join(sample, 'cluster.backup'));
  writeFileSync(join(sample, 'database.sql'), await dump(db));
  writeFileSync(join(sample, 'manifest.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  await db.end();
} finally {
  await Promise.all([cluster.stop(), server.stop()]);
}
