import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { eventually } from '../support/eventually.js';
import { barrier, clientOf, failure, LONG_MS, recorded, sharedCluster } from './support.js';

const shared = sharedCluster(1);
const sdk = new URL('../../dist/src/client/index.js', import.meta.url).href;

/** Runs a script that has `connect` and `endpoints`. It must exit by itself, with a clean stderr. */
async function runScript(body: string) {
  const source = `import { connect } from '${sdk}';
    const endpoints = ${JSON.stringify(shared.cluster.endpoints)};
    ${body}`;
  const { stdout, stderr } = await promisify(execFile)(
    process.execPath,
    ['--input-type=module', '--eval', source],
    { timeout: LONG_MS },
  );
  expect(stderr).toBe('');
  return stdout.trim();
}

test('a script that commits and closes finishes its phase two, prints nothing and exits', async () => {
  const xid = await runScript(`
    const tc = await connect(endpoints);
    const slow = () => new Promise((resolve) => setTimeout(resolve, 50));
    const seats = await tc.resource('script', { commit: slow, rollback: slow });
    console.log(await tc.transaction(async (tx) => (await seats.register(tx.xid)).xid));
    await tc.close();`);
  expect(await shared.tc.status(xid)).toBe('committed');
});

test('a script whose connect fails exits', async () => {
  const { id } = shared.cluster.nodes[0];
  await shared.cluster.freeze(id);
  try {
    const script = `await connect(endpoints, { connectTimeoutMs: 300 }).catch((e) => console.log(e.code));`;
    expect(await runScript(script)).toBe('UNAVAILABLE');
  } finally {
    await shared.cluster.thaw(id);
  }
});

test('a script that closes while its node is frozen exits, and is told what is in doubt', async () => {
  const { id, pid } = shared.cluster.nodes[0];
  try {
    const code = await runScript(`
      const tc = await connect(endpoints, { closeTimeoutMs: 200 });
      const tx = await tc.begin();
      process.kill(${pid}, 'SIGSTOP');
      tx.commit().catch((error) => console.log(error.code));
      await tc.close();`);
    expect(code).toBe('OUTCOME_UNKNOWN');
  } finally {
    await shared.cluster.thaw(id);
  }
});

test('close finishes calls under way, ends waits, and refuses new work', async () => {
  const tc = await clientOf(shared.cluster.endpoints, { closeTimeoutMs: LONG_MS });
  const seats = await recorded(tc);
  const [holder, waiter, tx] = [await tc.begin(), await tc.begin(), await tc.begin()];
  await seats.register(holder.xid, { locks: ['a'] });
  await seats.register(tx.xid, { data: 'mine' });
  await Promise.all([
    failure(seats.register(waiter.xid, { locks: ['a'], lockWaitMs: LONG_MS }), 'CLOSED'),
    failure(tc.waitFor(holder.xid), 'CLOSED'),
    tx.commit(),
    tc.close(),
    tc[Symbol.asyncDispose](),
    failure(tc.begin(), 'CLOSED'),
  ]);
  expect(seats.calls).toEqual(['commit:mine']);
  await failure(tc.transaction(expect.unreachable), 'CLOSED');
  await failure(recorded(tc), 'CLOSED');
  await failure(tc.status(tx.xid), 'CLOSED');
  await failure(holder.commit(), 'CLOSED');
});

test("close lets a handler for another instance's branch finish, and no other instance repeats it", async () => {
  const origin = await recorded(shared.tc);
  const tx = await shared.tc.begin();
  await origin.register(tx.xid);
  await origin.close();
  const rm = await clientOf(shared.cluster.endpoints, { closeTimeoutMs: LONG_MS });
  const seats = await recorded(rm, { name: origin.name, commit: () => sleep(200) });
  await tx.commit();
  await eventually(() => expect(seats.calls).toHaveLength(1));
  const standby = await recorded(shared.tc, { name: origin.name });
  await rm.close();
  await barrier(shared.tc);
  expect([await shared.tc.status(tx.xid), standby.calls]).toEqual(['committed', []]);
});

test('close does not wait for ever for a handler, and the next instance takes over', async () => {
  const rm = await clientOf(shared.cluster.endpoints, { closeTimeoutMs: 100 });
  const stuck = await recorded(rm, { commit: () => new Promise(() => {}) });
  const tx = await rm.begin();
  await stuck.register(tx.xid);
  await tx.commit();
  await eventually(() => expect(stuck.calls).toHaveLength(1));
  await rm.close();
  await recorded(shared.tc, { name: stuck.name });
  expect(await shared.tc.waitFor(tx.xid)).toBe('committed');
});

test("close does not wait for another service's phase two", async () => {
  const absent = await recorded(shared.tc);
  const rm = await clientOf(shared.cluster.endpoints, { closeTimeoutMs: 600_000 });
  const seats = await recorded(rm);
  const tx = await rm.begin();
  for (const resource of [absent, seats]) await resource.register(tx.xid);
  await absent.close();
  await tx.commit();
  await rm.close();
  expect([seats.calls, await shared.tc.status(tx.xid)]).toEqual([['commit'], 'committing']);
});
