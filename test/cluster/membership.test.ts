// One cluster goes through these changes in order: 1 node, 3, 5, 4 and 3 again.
import { beforeAll, expect, test } from 'vitest';
import { writeNodeConfig } from '../../src/cli/local/layout.js';
import { expectRefusal, quorate, quorateJson } from '../support/cli.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { startLoad } from './load.js';

let cluster: TestCluster;
beforeAll(async () => {
  cluster = await startCluster({ nodes: 1 });
});

const idsOf = (nodes: readonly { id: string }[] = []) => nodes.map(({ id }) => id).sort();

/** Sends a command through a follower if there is one, so that it has to be forwarded. */
async function via(): Promise<string[]> {
  const leader = await cluster.leader();
  const { members } = await cluster.status(leader.id);
  const follower = (await cluster.followers()).find(({ id }) => idsOf(members).includes(id));
  return ['--endpoints', (follower ?? leader).address];
}

const change = async (...args: string[]) => quorateJson([...args, ...(await via())]);

async function grow(): Promise<void> {
  const joiners = await Promise.all([cluster.launchJoiner(), cluster.launchJoiner()]);
  // Two changes at once: the second has to wait its turn.
  await Promise.all(
    joiners.map(async ({ id, address, peerAddress }) => {
      const { members } = await change('member', 'add', id, peerAddress);
      expect(members).toContainEqual({ id, address, peerAddress, role: 'voter' });
    }),
  );
}

test('a change that cannot work is refused with its reason', async () => {
  const { address, peerAddress } = cluster.node('n1');
  const run = (...args: string[]) => quorate([...args, '--endpoints', address]);
  const nobody = `127.0.0.1:${cluster.basePort + 50}`;
  const [last, stranger, absent, clientPort, misnamed, alone] = await Promise.all([
    run('member', 'remove', 'n1'),
    run('member', 'remove', 'n7'),
    run('member', 'add', 'n7', nobody),
    run('member', 'add', 'n7', address),
    run('member', 'add', 'n7', peerAddress),
    run('leader', 'transfer'),
  ]);
  expectRefusal(last, 'n1 is the only voter', 'Add another node');
  expectRefusal(stranger, 'n7 is not a member', 'The members are n1');
  expectRefusal(absent, `No node answers at ${nobody}`, 'Start it first');
  expectRefusal(clientPort, 'Give the peer address');
  expectRefusal(misnamed, 'is n1, not n7');
  expectRefusal(alone, 'no other voter');
});

test('one node grows to three under load, and a client that knew only the first follows', async () => {
  const load = await startLoad(cluster.node('n1').address);
  await grow();
  await eventually(() => expect(idsOf(load.client.cluster?.nodes)).toEqual(['n1', 'n2', 'n3']));
  await cluster.kill('n1');
  await load.advance();
  await cluster.restart('n1');
  await cluster.caughtUp('n1');
  await load.audit();
});

test('a wiped node is refused under its old id, and is replaced under load', async () => {
  const load = await startLoad(cluster.endpoints);
  const node = cluster.node('n2');
  await cluster.wipe(node.id);
  writeNodeConfig(node, { join: true });
  await cluster.restart(node.id);
  const add = ['member', 'add', node.id, node.peerAddress];
  const endpoints = ['--endpoints', cluster.node('n3').address];
  expectRefusal(await quorate([...add, ...endpoints]), 'another data folder', 'member remove n2');

  await quorateJson(['member', 'remove', node.id, '--reason', 'lost disk', ...endpoints]);
  await load.advance();
  await quorateJson([...add, ...endpoints]);
  expect(await change('leader', 'transfer', node.id)).toEqual({ leader: node.id });
  const orders = cluster.log().matchAll(/"action":"(\w+)","member":"n2",.*"operator":"[^"]+@/g);
  const actions = new Set(Array.from(orders, ([, action]) => action));
  expect([...actions]).toEqual(['add', 'remove', 'transfer']);
  expect(cluster.log()).toContain('"reason":"lost disk"');
  await load.audit();
});

test('five nodes go on with the leader and another dead', async () => {
  const load = await startLoad(cluster.endpoints);
  await grow();
  const dead = [await cluster.leader(), (await cluster.followers())[0]];
  await Promise.all(dead.map(({ id }) => cluster.kill(id)));
  await load.advance();
  await Promise.all(dead.map(({ id }) => cluster.restart(id)));
  await Promise.all(dead.map(({ id }) => cluster.caughtUp(id)));
  await load.audit();
});

test('removing the leader under load fails no transaction, and its process ends', async () => {
  const load = await startLoad(cluster.endpoints);
  const leader = await cluster.leader();
  const { members } = await quorateJson([
    ...['member', 'remove', leader.id],
    ...['--endpoints', leader.address],
  ]);
  expect(idsOf(members)).toEqual(idsOf(cluster.nodes).filter((id) => id !== leader.id));
  expect(await cluster.exited(leader.id)).toEqual({ code: 0, signal: null });
  expect(cluster.log(leader.id)).toContain('was removed from the cluster');
  await load.audit();
});

test('R07: a removed node leaves the member list, the status and the view of clients', async () => {
  const load = await startLoad(cluster.endpoints);
  const [gone, ...followers] = await cluster.followers();
  const remaining = idsOf([await cluster.leader(), ...followers]);
  expect(remaining).toHaveLength(3);

  await quorateJson(['member', 'remove', gone.id, '--endpoints', gone.address]);
  await cluster.exited(gone.id);
  expect(idsOf((await change('member', 'list')).members)).toEqual(remaining);
  expect(idsOf((await change('status')).nodes)).toEqual(remaining);
  await eventually(() => expect(idsOf(load.client.cluster?.nodes)).toEqual(remaining));
  await load.audit();
});
