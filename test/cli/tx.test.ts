import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { NeedsAttentionError } from '../../src/client/index.js';
import { testClient } from '../cluster/load.js';
import {
  expectRefusal,
  quorate,
  quorateJson,
  restoredNode,
  scratchFolder,
} from '../support/cli.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';

let cluster: TestCluster;
let viaFollower: string[];
beforeAll(async () => {
  cluster = await startCluster();
  viaFollower = ['--endpoints', (await cluster.followers())[0].address];
});

const run = (...args) => quorate([...args, ...viaFollower]);
const json = (...args) => quorateJson([...args, ...viaFollower]);
const idle = { commit() {}, rollback() {} };

test('tx list filters and pages, and tx rollback ends what it finds', async () => {
  const tc = await testClient(cluster.endpoints);
  const xids = [];
  for (const name of ['paged', 'other', 'paged', 'paged'])
    xids.push((await tc.begin({ name })).xid);

  const first = await json('tx', 'list', '--name', 'paged', '--limit', 2);
  expect(first).toMatchObject({
    transactions: [{ xid: xids[0], status: 'active' }, { xid: xids[2] }],
    matching: 3,
    next: xids[2],
  });
  expect(await json('tx', 'rollback', xids[2])).toMatchObject({
    status: 'rolled-back',
    rollbackReason: 'operator',
  });
  expect(await json('tx', 'list', '--name', 'paged', '--after', first.next)).toMatchObject({
    transactions: [{ xid: xids[3] }],
    next: null,
  });
  expect((await json('tx', 'list', '--older-than', '1h')).transactions).toEqual([]);
});

test('a committed or unknown transaction is not rolled back, and the message says why', async () => {
  const tc = await testClient(cluster.endpoints);
  const tx = await tc.begin();
  await tx.commit();
  expectRefusal(await run('tx', 'rollback', tx.xid), /Nothing was done.*status committed/);
  expectRefusal(await run('tx', 'show', 'nonsense'), /does not know transaction "nonsense"/);
});

test('locks shows holders and waiters, the contended first, and keys stay text', async () => {
  const tc = await testClient(cluster.endpoints);
  const seats = await tc.resource('seats', idle);
  const [holder, waiter] = [await tc.begin(), await tc.begin()];
  await seats.register(holder.xid, { locks: ['1\u001b[2J', '2'] });
  const waiting = seats.register(waiter.xid, { locks: ['2'], lockWaitMs: 60_000 });
  await tc.status(waiter.xid);

  expect((await json('locks', '--scope', 'seats')).locks).toMatchObject([
    { key: '2', holderXid: holder.xid, waiterXids: [waiter.xid] },
    { key: '1\u001b[2J', waiterCount: 0 },
  ]);
  expect((await run('locks', '--xid', holder.xid, '--prefix', '1')).stdout).toContain('1\\x1b[2J');
  await holder.commit();
  await waiting;
  await waiter.commit();
});

describe('a branch that needs attention', () => {
  async function stuckTransaction(name) {
    const tc = await testClient(cluster.endpoints);
    const overrides = [];
    const row = { key: { id: 1 }, before: { v: 1 }, after: { v: 2 }, current: { v: 3 } };
    const resource = await tc.resource(name, {
      commit() {},
      rollback({ override }) {
        overrides.push(override);
        if (override) return;
        throw new NeedsAttentionError('A row changed.', { table: 't', rowCount: 1, rows: [row] });
      },
    });
    const tx = await tc.begin();
    await resource.register(tx.xid, { locks: ['t:1'] });
    await tx.rollback();
    expect(await tc.waitFor(tx.xid)).toBe('needs-attention');
    return { tc, xid: tx.xid, overrides };
  }

  test('O01: the operator sees all three values, and can retry', async () => {
    const { xid, overrides } = await stuckTransaction('seen');
    const { stdout } = await run('tx', 'show', xid);
    expect(stdout).toMatch(/COLUMN +BEFORE +AFTER +CURRENT\n +v +1 +2 +3/);
    expect(stdout).toContain(`tx resolve ${xid} --keep`);
    await json('tx', 'retry', xid);
    await eventually(() => expect(overrides).toEqual([undefined, undefined]));
  });

  test.each(['keep', 'force'])(
    'resolve --%s is confirmed, logged and frees the locks',
    async (how) => {
      const { tc, xid, overrides } = await stuckTransaction(how);
      const resolve = ['tx', 'resolve', xid, `--${how}`, '--reason', `ticket ${how}`];
      expectRefusal(await run(...resolve), /Add --yes/);
      await json(...resolve, '--yes');
      expect(await tc.waitFor(xid)).toBe('rolled-back');
      expect(overrides).toEqual([undefined, how]);
      expect((await json('locks', '--scope', how)).locks).toEqual([]);
      expect(cluster.log()).toMatch(
        new RegExp(`"operator":"[^"]+@[^"]+","reason":"ticket ${how}"`),
      );
    },
  );
});

test('a transaction in doubt after a restore is decided by resolve, and by nothing else', async () => {
  const old = await testClient(cluster.endpoints);
  const { xid } = await old.begin();
  await (await old.resource('doubted', idle)).register(xid, { locks: ['a'] });
  const file = join(scratchFolder(), 'backup');
  await json('backup', file);
  const address = await restoredNode(file);
  const restored = ['--endpoints', address];

  expectRefusal(await quorate(['tx', 'rollback', xid, ...restored]), /status needs-attention/);
  await quorateJson(['tx', 'resolve', xid, '--commit', '--reason', 'paid', '--yes', ...restored]);
  expect(await quorateJson(['tx', 'show', xid, ...restored])).toMatchObject({
    status: 'committing',
    branches: [{ resource: 'doubted', unserved: true }],
  });
  const tc = await testClient(address);
  await tc.resource('doubted', idle);
  expect(await tc.waitFor(xid)).toBe('committed');
  await tc.close();
});
