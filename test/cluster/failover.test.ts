import { beforeAll, expect, test } from 'vitest';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { startLoad, testClient } from './load.js';

let cluster: TestCluster;
beforeAll(async () => {
  cluster = await startCluster({ nodes: 3 });
});

test('nodes log no warning while all is well', async () => {
  await (await startLoad(cluster.endpoints)).audit();
  const levels = cluster
    .log()
    .split('\n')
    .map((line) => JSON.parse(line).level);
  expect(new Set(levels)).toEqual(new Set(['info']));
  expect(levels.length).toBeLessThan(20);
});

test.each([
  ['commit', 'committed'],
  ['rollback', 'rolled-back'],
] as const)(
  'a %s asked for after the leader is killed takes effect, and the locks hold until then',
  async (decision, outcome) => {
    const client = await testClient(cluster.endpoints);
    const calls: string[] = [];
    const seats = await client.resource('seats', {
      commit: ({ data }) => calls.push(`commit ${data}`),
      rollback: ({ data }) => calls.push(`rollback ${data}`),
    });
    const transaction = await client.begin();
    await seats.register(transaction.xid, { locks: ['12A'], data: 'Ann' });

    // A rival keeps trying from before the kill until after the election.
    const rival = await client.begin();
    const answers: string[] = [];
    let trying = true;
    const tries = (async () => {
      while (trying) {
        const attempt = seats.register(rival.xid, { locks: ['12A'], data: 'Bo' });
        answers.push(await attempt.then(String, (error) => error.code));
      }
    })();
    await eventually(() => answers.length > 0);
    const leader = await cluster.leader();
    await cluster.kill(leader.id);
    expect((await cluster.leader()).id).not.toBe(leader.id);
    const triesBefore = answers.length;
    await eventually(() => answers.length > triesBefore + 1);
    trying = false;
    await tries;
    expect(new Set(answers)).toEqual(new Set(['LOCK_CONFLICT']));

    await transaction[decision]();
    expect(await client.waitFor(transaction.xid)).toBe(outcome);
    expect(new Set(calls)).toEqual(new Set([`${decision} Ann`]));
    await seats.register(rival.xid, { locks: ['12A'], data: 'Bo' });
    await rival.rollback();

    await cluster.restart(leader.id);
    await cluster.caughtUp(leader.id);
    // Once it leads, the answer comes from what it rebuilt from its own disk.
    await cluster.makeLeader(leader.id);
    expect(await client.status(transaction.xid)).toBe(outcome);
  },
);

test('a frozen leader is replaced, and follows when it thaws', async () => {
  const load = await startLoad(cluster.endpoints);
  const { id } = await cluster.leader();
  cluster.freeze(id);
  expect((await cluster.leader()).id).not.toBe(id);
  await load.advance();
  cluster.thaw(id);
  await cluster.caughtUp(id);
  await load.audit();
});

test('a rolling restart under load fails no transaction, and the leader hands over', async () => {
  const load = await startLoad(cluster.endpoints);
  const leader = await cluster.leader();
  for (const { id } of [leader, ...(await cluster.followers())]) {
    const signal = id === leader.id ? 'SIGTERM' : 'SIGINT';
    expect(await cluster.kill(id, signal)).toEqual({ code: 0, signal: null });
    await load.advance();
    await cluster.restart(id);
    await cluster.caughtUp(id);
  }
  expect(cluster.log(leader.id)).toContain('Handed over');
  await load.audit();
});

test('killing every node under load loses no acknowledged outcome', async () => {
  const load = await startLoad(cluster.endpoints, { requestTimeoutMs: 45_000 });
  await Promise.all(cluster.nodes.map(({ id }) => cluster.kill(id)));
  await Promise.all(cluster.nodes.map(({ id }) => cluster.restart(id)));
  await load.audit();
});
