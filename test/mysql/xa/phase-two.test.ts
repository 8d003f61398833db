import { createConnection } from 'mysql2/promise';
import { expect, onTestFinished, test } from 'vitest';
import type { Client } from '../../../src/client/index.js';
import { PrivatePool } from '../../../src/mysql/driver/private-pool.js';
import { type BranchId, newBranchId, toSql } from '../../../src/mysql/xa/branch-id.js';
import { readDatabaseId } from '../../../src/mysql/xa/database.js';
import { XaPhaseTwo } from '../../../src/mysql/xa/phase-two.js';
import { XaServer } from '../../../src/mysql/xa/server.js';
import { startRelay } from '../../client/relay.js';
import { clientOf, failure, gate } from '../../client/support.js';
import { eventually } from '../../support/eventually.js';
import { sharedBank } from '../mixed/setting.js';
import { take, xaPoolOf } from './support.js';

const bank = sharedBank();

async function openServer() {
  const pool = new PrivatePool({ uri: bank.db.url }, 2, []);
  onTestFinished(() => pool.close());
  const server = await XaServer.open(pool, await pool.use(readDatabaseId));
  return {
    server,
    /** Leaves a prepared branch that the cluster has no record of. */
    orphan: (id: BranchId, sql: string) =>
      pool.use(async (link) => {
        for (const statement of [`XA START ${toSql(id)}`, sql]) await link.run(statement);
        await server.prepare(link, id);
        return id;
      }),
  };
}

/** A client whose way to the cluster the test can cut and mend. */
async function separableClient() {
  const relay = await startRelay(bank.cluster.endpoints[0]!);
  const tc = await clientOf(relay.address, { discover: false, closeTimeoutMs: 100 });
  const cut = () => ((relay.refusing = true), relay.cut());
  return { tc, cut, mend: () => (relay.refusing = false) };
}

/** A scope that has taken 10, and stays open until `finish`. */
async function activeBranch(tc: Client) {
  const pool = await xaPoolOf(bank, { tc });
  const [written, finished] = [gate(), gate()];
  const tx = await bank.tc.begin();
  const scope = tc.join(tx.xid, () =>
    pool.query(take(10)).then(() => (written.open(), finished.opened)),
  );
  await written.opened;
  return { tx, finish: () => (finished.open(), scope) };
}

async function expectUntouched() {
  expect(await bank.prepared()).toEqual([]);
  expect(await bank.db.rows('SELECT balance FROM account FOR UPDATE NOWAIT')).toEqual([
    [100],
    [100],
  ]);
}

test('X01: a rollback that finds its branch active frees the rows, and the branch is never prepared', async () => {
  await xaPoolOf(bank);
  const { tx, finish } = await activeBranch(bank.tc);
  await tx.rollback({ waitMs: 30_000 });
  await expectUntouched();
  await failure(finish(), 'ROLLED_BACK');
  await expectUntouched();
});

test('X01: a rollback is not done while the branch is active in an instance that cannot hear it', async () => {
  const owner = await separableClient();
  const { tx, finish } = await activeBranch(owner.tc);
  await xaPoolOf(bank);
  owner.cut();
  await tx.rollback({ waitMs: 0 });
  for (let attempt = 0; attempt < 2; attempt++) {
    const probe = bank.gate.hold('after', /XA START/);
    await probe.reached;
    probe.release();
  }
  expect(await bank.tc.status(tx.xid)).toBe('rolling-back');

  const refused = failure(finish(), 'ROLLED_BACK');
  expect(await bank.tc.waitFor(tx.xid)).toBe('rolled-back');
  await expectUntouched();
  owner.mend();
  await refused;
});

test('a timeout stops a statement that waits for a row lock', async () => {
  const pool = await xaPoolOf(bank);
  await bank.db.rows(`BEGIN; ${take(1, 2)}`);
  const waiting = bank.tc.transaction(
    () => pool.query(take(10)).then(() => pool.query(take(10, 2))),
    { timeoutMs: 1000 },
  );
  await failure(waiting, 'ROLLED_BACK');
  await bank.db.rows('ROLLBACK');
  await expectUntouched();
});

test('X02: another instance commits for one that keeps its connection but has lost the cluster', async () => {
  const owner = await separableClient();
  const { tx, finish } = await activeBranch(owner.tc);
  await finish();
  owner.cut();
  await xaPoolOf(bank);
  await tx.commit({ waitMs: 30_000 });
  expect([await bank.tc.status(tx.xid), await bank.account()]).toEqual(['committed', [90, 0]]);
});

test('X02: "unknown XID" counts as done only if the branch is gone, not active or held', async () => {
  const { server } = await openServer();
  const id = newBranchId('by-hand', server.databaseId);
  const commit = () => new XaPhaseTwo(server, new Map()).finish(id, 'COMMIT');
  const holder = await createConnection({ uri: bank.db.url, multipleStatements: true });
  onTestFinished(() => holder.end());

  await holder.query(
    `SET @unused = 0 /*!80029 , xa_detach_on_prepare = OFF */; XA START ${toSql(id)}; ${take(10)}`,
  );
  await expect(commit()).rejects.toThrow('still active');
  await holder.query(`XA END ${toSql(id)}; XA PREPARE ${toSql(id)}`);
  await expect(commit()).rejects.toThrow('another connection holds it');
  await holder.query(`XA COMMIT ${toSql(id)}`);
  await commit();
  expect(await bank.account()).toEqual([90, 0]);
});

test('X03: the rollback of a branch that its instance has already rolled back succeeds elsewhere', async () => {
  const pool = await xaPoolOf(bank);
  const tx = await bank.tc.begin();
  const failing = bank.tc.join(tx.xid, () => pool.query(take(10)).then(() => pool.query('oops')));
  await expect(failing).rejects.toThrow();
  await pool.end();

  await xaPoolOf(bank, { tc: await clientOf(bank.cluster.endpoints) });
  await tx.rollback({ waitMs: 30_000 });
  expect(await bank.tc.status(tx.xid)).toBe('rolled-back');
  await expectUntouched();
});

test('X03: a branch that starts after its rollback has finished runs no statement', async () => {
  const pool = await xaPoolOf(bank);
  const tx = await bank.tc.begin();
  const start = bank.gate.hold('before', /XA START/);
  const late = bank.tc.join(tx.xid, () => pool.query(take(10)));
  await start.reached;
  await tx.rollback();
  start.release();
  await failure(late, 'ROLLED_BACK');
  await expectUntouched();
});

test('recovery gives each stray branch the outcome of its transaction, and touches no other', async () => {
  const { server, orphan } = await openServer();
  const [committed, rolledBack, undecided] = await Promise.all(
    [1, 2, 3].map(() => bank.tc.begin()),
  );
  await Promise.all([committed!.commit(), rolledBack!.rollback()]);
  const insert = (id: number) => `INSERT INTO account VALUES (${id}, 0, 0)`;
  await orphan(newBranchId(committed!.xid, server.databaseId), take(10, 1));
  await orphan(newBranchId(rolledBack!.xid, server.databaseId), take(10, 2));
  await orphan(newBranchId(undecided!.xid, server.databaseId), insert(3));
  const foreign = await orphan(newBranchId(committed!.xid, 'another-database'), insert(4));

  await xaPoolOf(bank, { recoveryIntervalMs: 50 });
  await eventually(async () =>
    expect((await bank.prepared()).sort()).toEqual([committed!.xid, undecided!.xid].sort()),
  );
  await undecided!.rollback();
  await eventually(async () => expect(await bank.prepared()).toEqual([committed!.xid]));
  expect(await bank.db.rows('SELECT balance FROM account')).toEqual([[90], [100]]);
  expect(await server.finish(foreign, 'ROLLBACK')).toBe(true);
});

test('a prepared branch whose outcome is unknown is left alone, and reported once', async () => {
  const { server, orphan } = await openServer();
  const id = await orphan(newBranchId('0123456789abcdef-7', server.databaseId), take(10));
  await xaPoolOf(bank, { recoveryIntervalMs: 50 });
  await xaPoolOf(bank, { recoveryIntervalMs: 50, tc: await clientOf(bank.cluster.endpoints) });
  const reports = async () =>
    (await bank.command('tx', 'list', '--status', 'needs-attention')).transactions;
  const [report] = await eventually(() => reports().then((found) => found.length > 0 && found));
  expect(report.name).toBe(`XA branch in doubt: ${id.xid}`);

  const { branches } = await bank.command('tx', 'show', report.xid);
  expect(await reports()).toHaveLength(1);
  expect(await server.locate(id)).toBe('prepared');
  await bank.db.rows(branches[0].evidence.toCommit);
  await bank.command('tx', 'retry', report.xid);
  expect(await bank.tc.waitFor(report.xid)).toBe('rolled-back');
  expect(await bank.account()).toEqual([90, 0]);
});
