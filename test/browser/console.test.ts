import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { NeedsAttentionError } from '../../src/client/index.js';
import { HTTP_PORT_OFFSET } from '../../src/server/config/settings.js';
import { clientOf, failure, LONG_MS, recorded, sharedCluster } from '../client/support.js';
import { quorateJson, restoredNode, scratchFolder } from '../support/cli.js';
import { eventually } from '../support/eventually.js';
import { expectText, openConsole, openPage, order, rowsOf, screenshot } from './support.js';

const shared = sharedCluster(3);
const follower = async () => (await shared.cluster.followers())[0];
const portOf = (address: string) => Number(address.split(':')[1]);

/** A transaction that is rolled back when the test ends, if it is still active. */
async function begin(name = '') {
  const tx = await shared.tc.begin({ name, timeoutMs: 600_000 });
  onTestFinished(() => tx.rollback({ waitMs: 0 }));
  return tx;
}

const DIRTY_WRITE = {
  table: 'shop.account',
  rowCount: 1,
  rows: [
    {
      key: { id: 7 },
      before: { id: 7, balance: 1000 },
      after: { id: 7, balance: 900 },
      current: { id: 7, balance: 950 },
    },
  ],
};

/** Its rollback fails as AT's does on a dirty write, until an operator overrides that. */
async function stuck({
  name = 'transfer',
  message = 'The row has changed.',
  evidence = DIRTY_WRITE,
} = {}) {
  const tc = await clientOf(shared.cluster.endpoints);
  const overrides = [];
  const accounts = await recorded(tc, {
    rollback({ override }) {
      overrides.push(override);
      if (!override) throw new NeedsAttentionError(message, evidence);
    },
  });
  const tx = await tc.begin({ name });
  await accounts.register(tx.xid, { locks: ['account:7'] });
  await tx.rollback();
  expect(await tc.waitFor(tx.xid)).toBe('needs-attention');
  return { xid: tx.xid, overrides };
}

test("a follower's console shows the nodes, the load and the contended keys", async () => {
  const { cluster, tc } = shared;
  const page = await openConsole(await follower());
  const seats = await recorded(tc, { name: 'seats', releaseLocksOnCommit: true });
  let loading = true;
  const load = Array.from({ length: 4 }, async () => {
    const options = { locks: ['seat:12A'], lockWaitMs: LONG_MS };
    while (loading) await tc.transaction(({ xid }) => seats.register(xid, options));
  });

  try {
    const { id: leaderId } = await cluster.leader();
    await eventually(async () => {
      const nodes = (await rowsOf(page.locator('#nodes'))).map((row) => row.slice(0, 3));
      const role = (id) => (id === leaderId ? 'leader' : 'follower');
      expect(nodes).toEqual(cluster.nodes.map(({ id, address }) => [id, address, role(id)]));
    });
    await expectText(page.locator('#throughput'), /committed [1-9]/);
    for (const chart of ['#throughput', '#transaction-times', '#commit-times']) {
      const line = page.locator(`${chart} path.line-0`);
      await eventually(async () => expect(await line.getAttribute('d')).toMatch(/^M[\d. ]+h0L\d/));
    }
    expect((await rowsOf(page.locator('#contended')))[0][0]).toBe('seats seat:12A');
    await screenshot(page, 'overview');

    await page.setViewportSize({ width: 390, height: 800 });
    await page.emulateMedia({ colorScheme: 'dark' });
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(390);
    await screenshot(page, 'phone');
  } finally {
    loading = false;
    await Promise.all(load);
  }
});

test('a stuck transaction comes first, shows its rows, and is resolved with who and why', async () => {
  const older = await begin('older');
  const { xid, overrides } = await stuck();
  const node = await follower();
  const page = await openConsole(node);
  await eventually(async () => {
    expect((await rowsOf(page.locator('#transactions'))).map((row) => row.slice(0, 3))).toEqual([
      [xid, 'needs attention', 'transfer'],
      [older.xid, 'active', 'older'],
    ]);
  });
  await expectText(page.locator('#figures'), /Need attention\s+1/);

  await page.getByRole('link', { name: xid }).click();
  const detail = page.locator('#detail');
  await expectText(detail, /account:7[^]*The row has changed\.[^]*Row \{"id":7\} of shop\.account/);
  expect(await rowsOf(detail)).toEqual([
    ['id', '7', '7', '7'],
    ['balance', '1000', '900', '950'],
  ]);
  expect(await detail.locator('mark').allInnerTexts()).toEqual(['950']);
  await screenshot(page, 'detail');

  await page.getByRole('button', { name: 'Force' }).click();
  await expectText(page.getByRole('dialog'), /overwriting[^]*cannot be taken back/);
  await screenshot(page, 'confirmation');
  await page.getByRole('button', { name: 'Cancel' }).click();

  await order(page, 'Retry', 'Ada', 'the row may be back');
  await eventually(() => expect(overrides).toEqual([undefined, undefined]));
  await order(page, 'Keep', 'Ada', 'the refund was made by hand');
  await expectText(detail, /rolled back/);
  expect(overrides).toEqual([undefined, undefined, 'keep']);
  expect(await detail.getByRole('button').count()).toBe(0);
  const logged = shared.cluster
    .log()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(logged.findLast((line) => line.operator)).toMatchObject({
    xid,
    action: 'keep',
    operator: `Ada (console of ${node.id})`,
    reason: 'the refund was made by hand',
  });
});

test("long values wrap, and their columns' names do not", async () => {
  const values = { description: 'lorem ipsum '.repeat(16) };
  const row = { key: { id: 7 }, before: values, after: values, current: values };
  const { xid } = await stuck({ evidence: { ...DIRTY_WRITE, rows: [row as never] } });
  const page = await openConsole(await follower(), xid);
  const name = page.getByText('description');
  expect(await name.evaluate((element) => element.getClientRects().length)).toBe(1);
  await order(page, 'Keep', 'Ada', 'seen');
  await expectText(page.locator('#detail'), /rolled back/);
});

test('a transaction is found by its XID, shows whom it waits for, and is rolled back', async () => {
  const seats = await recorded(shared.tc);
  const [holder, waiter] = [await begin(), await begin()];
  await seats.register(holder.xid, { locks: ['1A'] });
  const waiting = seats.register(waiter.xid, { locks: ['1A'], lockWaitMs: 600_000 });
  const refused = failure(waiting, 'ROLLED_BACK');
  const page = await openConsole(await follower());
  const find = async (text) => {
    await page.getByLabel('Open a transaction').fill(text);
    await page.keyboard.press('Enter');
  };

  await find('nonsense');
  await expectText(page.locator('#trouble'), /does not know transaction "nonsense"/);
  await find(` ${waiter.xid} `);
  await expectText(page.locator('#detail'), `1A held by ${holder.xid}`);
  expect(await page.locator('#trouble').isVisible()).toBe(false);

  await order(page, 'Roll back', 'Ada', '   ');
  await expectText(page.getByRole('dialog'), /Say why/);
  await page.getByLabel('Why').fill('its caller has gone');
  await page.keyboard.press('Enter');
  await expectText(page.locator('#detail'), /rolled back[^]*operator/);
  await refused;
});

test('an order that has come too late is refused, and the dialog says why', async () => {
  const tx = await shared.tc.begin();
  const page = await openConsole(await follower(), tx.xid);
  await page.getByRole('button', { name: 'Roll back' }).click();
  await tx.commit();
  await page.getByLabel('Who').fill('Ada');
  await page.getByLabel('Why').fill('it looked stuck');
  await page.keyboard.press('Enter');
  await expectText(page.getByRole('dialog'), /Nothing was done.*status committed/);
});

test('names, keys, errors and evidence stay text', async () => {
  const markup = '<img src=x onerror="document.title=1"><b>\u202e';
  const asShown = markup.replace('\u202e', '\\u202e');
  const row = { key: { [markup]: markup }, before: null, after: null, current: { [markup]: 1 } };
  const evidence = { table: markup, rowCount: 1, rows: [row] };
  const { xid } = await stuck({ name: markup, message: markup, evidence });
  const seats = await recorded(shared.tc, { name: markup });
  await seats.register((await begin()).xid, { locks: [markup] });
  await failure(seats.register((await begin()).xid, { locks: [markup] }), 'LOCK_CONFLICT');

  const page = await openConsole(await follower());
  await expectText(page.locator('#transactions'), asShown);
  await expectText(page.locator('#contended'), `${asShown} ${asShown}`);
  await page.getByRole('link', { name: xid }).click();
  await expectText(page.locator('#detail .error'), asShown);
  expect(await rowsOf(page.locator('#detail'))).toEqual([[asShown, '(no row)', '(no row)', '1']]);
  expect(await page.locator('main img').count()).toBe(0);
  await order(page, 'Force', markup, markup);
  await expectText(page.locator('#detail'), /rolled back/);
});

test('a stuck saga shows its steps, and can be rolled back', async () => {
  const tc = await clientOf(shared.cluster.endpoints);
  const trip = await tc.saga('trip', async (saga) => {
    await saga.step('hotel', { run: () => 1, compensate: () => {} });
    await saga.step('flight', {
      run: () => Promise.reject(new NeedsAttentionError('No airline.')),
    });
  });
  const { xid } = await trip.start(undefined, { id: 'order-17' });
  const page = await openConsole(await follower(), xid);
  await expectText(page.locator('#detail'), /needs attention[^]*order-17[^]*No airline/);
  expect((await rowsOf(page.locator('#detail')))[0]).toEqual(['hotel#1', 'succeeded']);
  await order(page, 'Roll back', 'Ada', 'the customer has cancelled');
  await expectText(page.locator('#detail'), /rolled back/);
});

test('a transaction that is in doubt after a restore can be decided', async () => {
  const { xid } = await begin();
  const backup = join(scratchFolder(), 'backup');
  await quorateJson(['backup', backup, '--endpoints', shared.cluster.endpoints.join()]);
  const port = portOf(await restoredNode(backup)) + HTTP_PORT_OFFSET;
  const page = await openConsole({ httpAddress: `127.0.0.1:${port}` }, xid);
  await expectText(page.locator('#detail'), /undecided in the copy/);
  await order(page, 'Commit', 'Ada', 'the customer was told so');
  await expectText(page.locator('#detail'), /committed/);
});

test('another site can neither act, read, frame nor rebind', async () => {
  const { xid } = await begin();
  const { httpAddress } = await follower();
  const site = createServer((_request, response) => response.end('<!doctype html><body>'));
  await new Promise((resolve) => site.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => void site.close().closeAllConnections());
  const body = JSON.stringify({ xid, action: 'ROLLBACK', operator: 'x', reason: 'x', branchId: 0 });

  const page = await openPage(`http://other.test:${site.address().port}/`);
  const complaints = [];
  page.on('console', (message) => complaints.push(message.text()));
  const outcomes = await page.evaluate(
    async ([base, body]) => {
      const headers = { 'content-type': 'application/json' };
      const results = await Promise.allSettled([
        fetch(`${base}/api/operate`, { method: 'POST', body, mode: 'no-cors' }),
        fetch(`${base}/api/operate`, { method: 'POST', body, headers }),
        fetch(`${base}/api/transactions`),
      ]);
      const frame = Object.assign(document.createElement('iframe'), { src: base });
      await new Promise((resolve) => (document.body.appendChild(frame).onload = resolve));
      return results.map(({ status }) => status);
    },
    [`http://${httpAddress}`, body],
  );
  expect(outcomes).toEqual(['rejected', 'rejected', 'rejected']);
  await eventually(() => expect(complaints.join()).toContain("frame-ancestors 'none'"));

  const rebound = await openPage(`http://rebound.test:${portOf(httpAddress)}/`);
  await expectText(rebound.locator('#trouble'), /only at an IP address/);
  expect(await rebound.locator('body').innerText()).not.toContain(xid);
  expect(await shared.tc.status(xid)).toBe('active');
});

test('the page follows the loss of a leader, of the majority and of its own node', async () => {
  const { cluster } = shared;
  const [leader, [own, other]] = [await cluster.leader(), await cluster.followers()];
  const page = await openConsole(own);
  const nodeRow = async ({ id }) =>
    (await rowsOf(page.locator('#nodes'))).find((row) => row[0] === id);
  await expectText(page.locator('#nodes'), /leader/);

  await cluster.kill(leader.id);
  await shared.tc.transaction(() => {});
  await eventually(async () => {
    const [, , role, , lag] = await nodeRow(leader);
    expect([role, lag]).toEqual(['unreachable', expect.stringMatching(/^[1-9]/)]);
    expect((await nodeRow(await cluster.leader()))[2]).toBe('leader');
  });

  await cluster.kill(other.id);
  await expectText(page.locator('#trouble'), /majority/);
  expect((await nodeRow(other))[2]).toBe('unreachable');
  await screenshot(page, 'no-majority');

  await cluster.kill(own.id);
  await expectText(page.locator('#trouble'), /This node does not answer/);
  await Promise.all([own, other].map(({ id }) => cluster.restart(id)));
  await page.locator('#trouble').waitFor({ state: 'hidden' });
});
