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
import { PROGRAM } from '../support/program.js';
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

  await (await tc.resource('listed', idle)).register(xids[1]);
  const filters = [
    ['--resource', 'listed'],
    ['--older-than', '1h'],
    ['--status', 'committing'],
  ];
  const pages = await Promise.all(filters.map((filter) => json('tx', 'list', ...filter)));
  expect(pages).toMatchObject([
    { transactions: [{ xid: xids[1] }] },
    { matching: 0 },
    { matching: 0 },
  ]);
});

test('a committed or unknown transaction is not rolled back, and the message says why', async () => {
  const tc = await testClient(cluster.endpoints);
  const tx = await tc.begin();
  await tx.commit();
  expectRefusal(await run('tx', 'rollback', tx.xid), /Nothing was done.*status committed/);
  expectRefusal(await run('tx', 'show', 'nonsense'), /does not know transaction "nonsense"/);
});

test('locks shows holders and waiters, the most contended first, and tx show what a waiter waits for', async () => {
  const tc = await testClient(cluster.endpoints);
  const seats = await tc.resource('seats', idle);
  const [holder, first, second] = [await tc.begin(), await tc.begin(), await tc.begin()];
  await seats.register(holder.xid, { locks: ['a1', 'b2', 'b3'] });
  const waiting = [
    seats.register(first.xid, { locks: ['b2', 'b3', 'free'], lockWaitMs: 60_000 }),
    seats.register(second.xid, { locks: ['b3'], lockWaitMs: 60_000 }),
  ];
  await tc.status(second.xid);

  const [all, firstOnly, contended, filtered, shown] = await Promise.all([
    json('locks', '--scope', 'seats'),
    json('locks', '--scope', 'seats', '--limit', 1),
    run('locks', '--contended'),
    json('locks', '--xid', holder.xid, '--prefix', 'a'),
    run('tx', 'show', second.xid),
  ]);
  expect(all).toMatchObject({
    locks: [
      { key: 'b3', holderXid: holder.xid, waiterXids: [first.xid, second.xid] },
      { key: 'b2', waiterCount: 1 },
      { key: 'a1', waiterCount: 0 },
    ],
    more: false,
    waiting: 2,
  });
  expect(firstOnly).toMatchObject({ locks: [{ key: 'b3' }], more: true });
  expect(contended.stdout).toMatch(new RegExp(`b3 +${holder.xid} +2 +${first.xid}, ${second.xid}`));
  expect(contended.stdout).not.toContain(' a1 ');
  expect(filtered.locks).toMatchObject([{ key: 'a1' }]);
  expect(shown.stdout).toContain(`Waiting for   ${holder.xid}, which holds seats b3`);
  await holder.commit();
  await Promise.all([waiting[0].then(() => first.commit()), waiting[1]]);
  await second.commit();
});

test("tx show gives a saga's id and steps, and the attempts of the one that keeps failing", async () => {
  const tc = await testClient(cluster.endpoints);
  let broken = true;
  const fail = (message) => Promise.reject(new Error(message));
  const trip = await tc.saga('trip', async (saga) => {
    for (let leg = 0; leg < 100; leg++) await saga.step('leg', () => leg);
    await saga.step('hotel', { run() {}, compensate: () => broken && fail('no line') });
    await saga.step('flight', { run() {}, compensate() {} });
    await saga.step('pay', () => fail('declined'));
  });
  const { xid } = await trip.start(undefined, { id: 'order-17' });
  await eventually(async () => (await json('tx', 'show', xid)).branches[0].lastError !== null);

  const { stdout } = await run('tx', 'show', xid);
  expect(stdout).toMatch(/Saga +trip\nId +order-17/);
  expect(stdout).toMatch(/Attempts +\d+\n +Last error +The compensation of "hotel#1": no line/);
  expect(stdout).toContain('The last 100 of 103 steps\n  succeeded    leg#4\n');
  expect(stdout).toMatch(/succeeded +hotel#1\n +compensated +flight#1\n +failed +pay#1\n$/);
  broken = false;
  await tc.waitFor(xid);
  expect(await json('tx', 'show', xid)).toMatchObject({ name: 'trip', sagaId: 'order-17' });
});

test("users' text cannot drive the terminal, turn a line round or pass for one, and JSON keeps it whole", async () => {
  const text = 'a\u001b[2J\u009b\r\nStatus\u202e\u2066\u2028 é🔑';
  const escaped = 'a\\x1b[2J\\x9b\\x0d\\nStatus\\u202e\\u2066\\u2028 é🔑';
  const row = { key: { [text]: text }, before: { [text]: text }, after: null, current: null };
  const tc = await testClient(cluster.endpoints);
  const resource = await tc.resource(text, {
    commit() {},
    rollback() {
      throw new NeedsAttentionError(text, { table: text, rowCount: 1, rows: [row] });
    },
  });
  const tx = await tc.begin({ name: text });
  await resource.register(tx.xid, { locks: [text] });
  await tx.rollback();
  await tc.waitFor(tx.xid);

  const commands = [
    ['tx', 'list'],
    ['tx', 'show', tx.xid],
    ['locks', '--xid', tx.xid],
  ];
  for (const command of commands) {
    const [plain, asJson] = await Promise.all([run(...command), run(...command, '--json')]);
    expect(plain.stdout).toContain(escaped);
    expect(JSON.stringify(JSON.parse(asJson.stdout))).toContain(JSON.stringify(text));
    expect(plain.stdout + asJson.stdout).toMatch(/^[ -~\né🔑]*$/u);
  }
  expect((await run('tx', 'show', text)).stderr).toMatch(/^[ -~é🔑]*\n$/u);

  const logged = cluster
    .log()
    .split('\n')
    .find((line) => line.includes(`"${tx.xid}"`));
  expect(JSON.parse(logged)).toMatchObject({ transactionName: text });
  expect(logged).toMatch(/^[ -~é🔑]*$/u);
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

  test('resolve at a terminal shows the rows, and acts only on a yes', async () => {
    const { tc, xid, overrides } = await stuckTransaction('asked');
    const atTerminal = ['--import', 'data:text/javascript,process.stdin.isTTY=true'];
    const typing = (keys) =>
      quorate(['tx', 'resolve', xid, '--force', '--reason', 'asked', ...viaFollower], {
        command: [
          'sh',
          '-c',
          `printf '${keys}' | "$@"`,
          'sh',
          process.execPath,
          ...atTerminal,
          PROGRAM,
        ],
      });
    for (const { code, stderr } of await Promise.all(['n\\n', '\\n', ''].map(typing))) {
      expect(stderr).toMatch(
        /v +1 +2 +3\n +Changed since the branch: v\n.*overwriting.*\[y\/N\].*Nothing was done/s,
      );
      expect(code).toBe(1);
    }
    expect(overrides).toEqual([undefined]);
    expect((await typing('y\\n')).code).toBe(0);
    expect(await tc.waitFor(xid)).toBe('rolled-back');
  });

  test('resolve --rollback, which would change nothing, is refused', async () => {
    const { xid } = await stuckTransaction('decided');
    const refusal = await run('tx', 'resolve', xid, '--rollback', '--reason', 'stuck', '--yes');
    expectRefusal(refusal, 'It takes "tx retry", "tx resolve --keep" or "tx resolve --force"');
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
  await json('backup', file, '--reason', 'a drill');
  expect(cluster.log((await cluster.leader()).id)).toMatch(
    /"action":"backup",.*"operator":"[^"]+@[^"]+","reason":"a drill"/,
  );
  const address = await restoredNode(file);
  const restored = ['--endpoints', address];

  expectRefusal(await quorate(['tx', 'rollback', xid, ...restored]), /status needs-attention/);
  const keep = ['tx', 'resolve', xid, '--keep', '--reason', 'paid', ...restored];
  expectRefusal(await quorate(keep), 'It takes "tx resolve --commit" or "tx resolve --rollback"');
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
