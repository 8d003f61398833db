/** Seata's clients on a cluster of three that loses nodes. */
import { beforeAll, expect, test } from 'vitest';
import { writeNodeConfig } from '../../src/cli/local/layout.js';
import type { RunningNode } from '../../src/cli/local/local-cluster.js';
import { parseAddress } from '../../src/server/config/values.js';
import { GlobalStatus } from '../../src/server/seata/wire/codes.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { WireClient } from './wire-client.js';

const DB = 'jdbc:mysql://db:3306/shop';
// Far shorter than an outage below, so that the Seata port must hold requests by itself.
const SETTINGS = { leaderWait: '100ms' };

let cluster: TestCluster;
beforeAll(async () => {
  cluster = await startCluster({ settings: SETTINGS });
});

async function listing({ httpAddress }: RunningNode) {
  return (await fetch(`http://${httpAddress}/metadata/v1/cluster?group=`)).json();
}

function expectedNodes(leader: RunningNode, nodes = cluster.nodes) {
  return nodes.map(({ id, httpAddress, seataAddress }) => ({
    group: 'default',
    role: id === leader.id ? 'LEADER' : 'FOLLOWER',
    control: parseAddress(httpAddress),
    transaction: parseAddress(seataAddress!),
    metadata: {},
  }));
}

test('R05: a transaction, its locks and the watchers of the listing outlive the leader', async () => {
  const [leader, [first, second]] = [await cluster.leader(), await cluster.followers()];
  const tm = await WireClient.register(first.seataAddress);
  const rm = await WireClient.register(second.seataAddress, { resources: [DB] });
  const xid = await tm.begin();
  await rm.branch(xid, 'AT', DB, 'stock:1');
  const before = await listing(first);
  expect(before).toEqual({
    storeMode: 'raft',
    term: expect.any(Number),
    nodes: expectedNodes(leader),
  });
  const watch = (node = first) =>
    fetch(`http://${node.httpAddress}/metadata/v1/watch`, {
      method: 'POST',
      body: `default=${before.term}`,
    });
  const watching = watch();
  // The leader lets its watchers go, well before a client would give up.
  expect((await watch(leader)).status).toBe(304);

  await cluster.kill(leader.id);
  expect(await rm.lockable('', DB, 'stock:1')).toBe(false);
  expect([GlobalStatus.Committing, GlobalStatus.Committed]).toContain(await tm.end('commit', xid));
  await tm.reaches(xid, GlobalStatus.Committed);
  expect(rm.calls).toMatchObject([{ type: 'branch-commit', xid }]);
  expect([(await watching).status, (await watch()).status]).toEqual([200, 200]);
  expect((await listing(first)).nodes).toEqual(expectedNodes(await cluster.leader()));

  // It comes back without its Seata port, and then with it, perhaps before its log has the change.
  writeNodeConfig({ ...leader, seataAddress: undefined }, { join: true, ...SETTINGS });
  await cluster.restart(leader.id);
  await eventually(async () => expect((await listing(first)).nodes).toHaveLength(2));
  writeNodeConfig(leader, { join: true, ...SETTINGS });
  await cluster.restart(leader.id);
  await eventually(async () => expect((await listing(first)).nodes).toHaveLength(3));
});

test('without a majority a commit gets no answer, and the node then turns clients away', async () => {
  const [survivor, other] = await cluster.followers();
  const leader = await cluster.leader();
  const java = await WireClient.register(survivor.seataAddress);
  const xid = await java.begin('stranded', 600_000);
  await Promise.all([cluster.kill(leader.id), cluster.kill(other.id)]);

  java.send({ kind: 'request', id: 900, body: { type: 'commit', xid, extraData: '' } });
  const { failure } = await java.ask({ type: 'begin', name: 'refused', timeoutMs: 1000 });
  expect(failure?.message).toContain('A majority of the nodes must be running');
  await java.closed;
  expect(java.frames.filter(({ id }) => id === 900)).toEqual([]);

  await cluster.restart(other.id);
  const returned = await eventually(async () => {
    const client = await WireClient.open(survivor.seataAddress);
    client.send({ kind: 'ping', id: 1 });
    await Promise.race([client.closed, new Promise((done) => client.socket.once('data', done))]);
    return client.frames.length > 0 && WireClient.register(survivor.seataAddress);
  });
  expect(await returned.end('commit', xid)).toBe(GlobalStatus.Committed);
});

test('a node stops cleanly under an open connection, an unanswered call and a watch', async () => {
  const leader = await cluster.leader();
  const java = await WireClient.register(leader.seataAddress, { resources: ['reserve'] });
  java.onCall = () => new Promise(() => undefined);
  const watch = { method: 'POST', body: 'default=1000000' };
  const watching = fetch(`http://${leader.httpAddress}/metadata/v1/watch`, watch).catch(() => null);
  const xid = await java.begin();
  await java.branch(xid, 'TCC', 'reserve');
  void java.end('commit', xid);
  await eventually(() => java.calls.length > 0);

  expect(await cluster.kill(leader.id, 'SIGTERM')).toMatchObject({ code: 0 });
  await Promise.all([java.closed, watching]);
});
