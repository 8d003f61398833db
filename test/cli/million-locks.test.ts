// Looking at a large lock table must give the right page, and must not stop the leader.
import { expect, test } from 'vitest';
import { scan } from '../../src/server/admin/scan.js';
import { clientOf, LONG_MS } from '../client/support.js';
import { quorateJson } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';

test('among a million locks, the commands find the one that is wanted and give short pages', async () => {
  const { endpoints } = await startCluster({ nodes: 1 });
  const json = (...args) => quorateJson([...args, '--endpoints', endpoints[0]]);
  // On a busy machine, the node needs seconds for a branch of this size.
  const tc = await clientOf(endpoints, { requestTimeoutMs: LONG_MS });
  const rows = await tc.resource('rows', { commit() {}, rollback() {} });
  const [holder, waiter] = [await tc.begin({ timeoutMs: 600_000 }), await tc.begin()];
  await rows.register(holder.xid, { locks: Array.from({ length: 1_000_000 }, (_, n) => `${n}`) });
  rows.register(waiter.xid, { locks: ['765432'], lockWaitMs: 600_000 }).catch(() => {});
  await tc.status(waiter.xid);

  const [page, last, shown] = await Promise.all([
    json('locks'),
    json('locks', '--prefix', '999999'),
    json('tx', 'show', holder.xid),
  ]);
  expect(page).toMatchObject({ held: 1_000_000, more: true, locks: { length: 50 } });
  expect(page.locks[0]).toMatchObject({ key: '765432', waiterXids: [waiter.xid] });
  expect(last).toMatchObject({ locks: [{ key: '999999', holderXid: holder.xid }], more: false });
  expect(shown).toMatchObject({ lockCount: 1_000_000 });
  expect(shown.branches[0].locks[0].keys).toHaveLength(20);
  await waiter.rollback();
});

test('a search lets other work run before it ends', async () => {
  let otherWorkRan = false;
  setImmediate(() => (otherWorkRan = true));
  function* manyItems() {
    for (let item = 0; item < 100_000_000; item++) yield item;
    throw new Error('The search never paused.');
  }
  await scan(manyItems(), () => !otherWorkRan);
  expect(otherWorkRan).toBe(true);
});
