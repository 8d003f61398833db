import { cpSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createRestoredFolder } from '../../src/storage/create-folder.js';
import { open } from '../storage/support.js';
import { scratchFolder } from '../support/cli.js';
import { foundedPeers, listening, TestPeer } from './support.js';

async function refusals(peers: TestPeer[], lists = peers.map(() => peers)): Promise<string[]> {
  const outcomes = peers.map((peer, position) =>
    peer.start(lists[position]).catch(async (error: Error) => {
      await peer.stop();
      return error.message;
    }),
  );
  const messages = await Promise.all(outcomes);
  expect(peers.map(({ folder }) => folder.clusterId)).toEqual(peers.map(() => undefined));
  return messages;
}

async function wiped(peer: TestPeer): Promise<TestPeer> {
  await peer.stop();
  return new TestPeer(peer.id).listen(peer.peerAddress);
}

test('founders agree on a cluster id and members, in whatever order they list each other', async () => {
  const peers = await listening('n1', 'n2', 'n3');
  const lists = [peers, peers.toReversed(), peers];
  const ids = await Promise.all(peers.map((peer, position) => peer.start(lists[position])));

  expect(ids[0]).toMatch(/^[0-9a-f]{16}$/);
  expect(new Set(ids).size).toBe(1);
  for (const { replica } of peers) expect(replica.members).toEqual(peers.map((p) => p.member));
});

test('the same configuration on new folders makes another cluster', async () => {
  const [first] = await foundedPeers('n1');
  const second = await wiped(first);
  expect(await second.start([second])).not.toBe(first.folder.clusterId);
});

test('a majority of founders waits for the last one, and names it', async () => {
  const peers = await listening('n1', 'n2', 'n3');
  const waiting = await Promise.all(peers.slice(0, 2).map((peer) => peer.startWaiting(peers)));
  expect(peers[0].notes).toEqual([expect.stringContaining(`n3=${peers[2].peerAddress}`)]);
  expect(peers[0].folder.clusterId).toBeUndefined();

  const clusterId = await peers[2].start(peers);
  for (const { established } of waiting) expect(await established).toBe(clusterId);
});

test('a founder that was heard but died before it stored the founding adopts it later', async () => {
  const [n1, n2, n3] = await listening('n1', 'n2', 'n3');
  await (await open(n3.path, 'n3')).close();
  const beforeFounding = scratchFolder();
  cpSync(n3.path, beforeFounding, { recursive: true });
  const [clusterId] = await Promise.all([n1, n2, n3].map((peer) => peer.start([n1, n2, n3])));
  await Promise.all([n2.stop(), n3.stop()]);

  const late = await new TestPeer('n3', beforeFounding).listen(n3.peerAddress);
  expect(await late.start([n1, n2, n3])).toBe(clusterId);
  expect(late.replica.members).toEqual(n1.replica.members);
});

test('two wiped founders cannot outvote the one that remembers', async () => {
  const [n1, n2, n3] = await foundedPeers('n1', 'n2', 'n3');
  const [new2, new3] = [await wiped(n2), await wiped(n3)];
  const lists = [new2, new3].map(() => [n1, new2, new3]);
  expect(await refusals([new2, new3], lists)).toEqual([
    expect.stringMatching(/quorate member remove n2.*quorate member add/),
    expect.stringMatching(/quorate member remove n3.*quorate member add/),
  ]);
});

test('founders with different lists both stop, and show the two lists', async () => {
  const [n1, n2, n3] = await listening('n1', 'n2', 'n3');
  const lists = [
    [n1, n2],
    [n1, n2, n3],
  ];
  for (const message of await refusals([n1, n2], lists)) {
    expect(message).toMatch(/The founders disagree.*n3=.*Give every founder the same list/);
  }
});

test('a founder that finds another node at an address says so', async () => {
  const [n1, other] = await listening('n1', 'other');
  await other.startWaiting();
  await expect(n1.start([n1, { id: 'n2', peerAddress: other.peerAddress }])).rejects.toThrow(
    `n2 should be at ${other.peerAddress}, but node other answers there`,
  );
});

test.each([
  ['from different sources', [Buffer.from('other')], /n2 was restored from state/],
  ['only in part', undefined, /n2 was not restored/],
])('founders restored %s refuse each other', async (_, secondState, expected) => {
  const peers = await listening('n1', 'n2');
  await createRestoredFolder(peers[0].path, 'n1', [Buffer.from('state')]);
  if (secondState) await createRestoredFolder(peers[1].path, 'n2', secondState);
  for (const message of await refusals(peers)) expect(message).toMatch(expected);
});

test('a restored node refuses to start beside a survivor of the old cluster', async () => {
  const [n1, n2] = await foundedPeers('n1', 'n2');
  const restored = await wiped(n2);
  await createRestoredFolder(restored.path, 'n2', [Buffer.from('state')]);
  await expect(restored.start([n1, restored])).rejects.toThrow('Stop the old nodes');
});

test('a node that waits to join takes the cluster id from its introduction, and may hear it twice', async () => {
  const [leader] = await foundedPeers('n1');
  const [joiner] = await listening('n2');
  const { established } = await joiner.startWaiting();
  expect(joiner.notes).toEqual([expect.stringContaining('quorate member add')]);

  expect(await leader.network.introduce(joiner)).toEqual(joiner.member.attributes);
  expect(await established).toBe(leader.folder.clusterId);
  expect(await leader.network.introduce(joiner)).toEqual(joiner.member.attributes);
});

test('an introduction can be repeated before the new node has started Raft', async () => {
  const [leader] = await foundedPeers('n1');
  const [joiner] = await listening('n2');
  await joiner.open([]);
  await leader.network.introduce(joiner);
  expect(joiner.folder.clusterId).toBe(leader.folder.clusterId);
  // As when `member add` has to wait for another change, and asks again.
  expect(await leader.network.introduce(joiner)).toEqual(joiner.member.attributes);
});

test('an introduction to the wrong node fails with the cause, and ties nobody', async () => {
  const [leader, member] = await foundedPeers('n1', 'n2');
  const [foreign] = await foundedPeers('n3');
  const [impostor, absent] = await listening('n2', 'n4');
  await impostor.startWaiting();
  await absent.stop();
  const introduce = (id: string, { peerAddress }: TestPeer) =>
    leader.network.introduce({ id, peerAddress });

  await expect(introduce('n3', foreign)).rejects.toThrow(
    `already holds cluster ${foreign.folder.clusterId}`,
  );
  await expect(introduce('n5', member)).rejects.toThrow('is n2, not n5');
  await expect(introduce('n2', impostor)).rejects.toThrow('quorate member remove n2');
  await expect(introduce('n4', absent)).rejects.toMatchObject({ kind: 'unreachable' });
  expect(impostor.folder.clusterId).toBeUndefined();
});

test('a node that is stopped while it waits gives up', async () => {
  const [joiner] = await listening('n1');
  const { established } = await joiner.startWaiting();
  await joiner.stop();
  await expect(established).rejects.toMatchObject({ kind: 'closed' });
});
