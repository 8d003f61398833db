import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { credentials, Metadata, status } from '@grpc/grpc-js';
import { expect, onTestFinished, test } from 'vitest';
import type { ServerBatch } from '../../src/protocol/wire.js';
import type { RaftMessage } from '../../src/raft/messages.js';
import type { Entry, Member } from '../../src/raft/ports.js';
import { dialWith } from '../../src/server/peers/connection.js';
import { type Greeting, peerOf, writeGreeting } from '../../src/server/peers/handshake.js';
import { MAX_QUEUED_BYTES, Outbox } from '../../src/server/peers/outbox.js';
import { PEER_PROTOCOL_VERSION, type RaftBatch } from '../../src/server/peers/wire.js';
import { eventually } from '../support/eventually.js';
import { foundedPeers, introduced, TestPeer } from './support.js';

const MIB = 1024 * 1024;
const position = { index: 2 ** 45, term: 6 };
const members: Member[] = [
  { id: 'n1', role: 'voter', attributes: { address: 'é:1' } },
  { id: 'n2', role: 'learner', attributes: {} },
];
const entries: Entry[] = [
  { index: position.index + 1, term: 6, kind: 'command', data: Buffer.from([0, 255]) },
  { index: position.index + 2, term: 6, kind: 'command', data: Buffer.alloc(0) },
  { index: position.index + 3, term: 7, kind: 'empty' },
  { index: position.index + 4, term: 7, kind: 'members', members },
];

type Body<Kind> = Omit<Extract<RaftMessage, { kind: Kind }>, 'kind' | 'from' | 'term'>;
const bodies: { [Kind in RaftMessage['kind']]: Body<Kind> } = {
  'pre-vote': { last: position },
  'pre-vote-reply': { granted: true },
  vote: { last: { index: 0, term: 0 }, transfer: true },
  'vote-reply': { granted: false },
  append: { previous: position, entries, commitIndex: 3 },
  'append-accepted': { matchIndex: 4 },
  'append-rejected': { rejectedIndex: 5, hint: position },
  heartbeat: { commitIndex: 8, round: 9 },
  'heartbeat-reply': { round: 10 },
  'snapshot-offer': { snapshot: { ...position, members, chunkCount: 11 } },
  'snapshot-chunk': {
    snapshotIndex: 12,
    position: 1,
    data: Buffer.from('x'),
    checksum: 2 ** 32 - 1,
  },
  'snapshot-progress': { snapshotIndex: 13, storedChunks: 14 },
  'campaign-now': {},
  'membership-query': {},
  removed: { commitIndex: 15 },
};

function message(kind: RaftMessage['kind'], from: string, term = 7): RaftMessage {
  return { kind, from, term, ...bodies[kind] } as RaftMessage;
}

function chunk(data: Buffer): RaftMessage {
  return { ...message('snapshot-chunk', 'n1'), data } as RaftMessage;
}

function greeting(from: TestPeer, to: TestPeer, changes: Partial<Greeting> = {}): Metadata {
  return writeGreeting({
    protocolVersion: PEER_PROTOCOL_VERSION,
    clusterId: from.folder.clusterId!,
    caller: peerOf(from.member),
    callee: peerOf(to.member),
    commitIndex: 1,
    ...changes,
  });
}

/** Opens a stream by hand, writes to it, and gives the error that ends it. */
async function refusalOf(
  to: TestPeer,
  method: 'replicate' | 'forward',
  headers: Metadata,
  batch: RaftBatch = { messages: [{ term: 99, body: { $case: 'campaignNow', value: {} } }] },
) {
  const client = dialWith(credentials.createInsecure())(to.peerAddress);
  onTestFinished(() => client.close());
  const call = client[method](headers);
  call.resume();
  if (method === 'replicate') call.write(batch as never);
  return (await once(call, 'error'))[0];
}

test('every kind of message arrives as it was sent, and in order', async () => {
  const [n1, n2] = await foundedPeers('n1', 'n2');
  await n1.reaches(n2);
  const kinds = Object.keys(bodies) as RaftMessage['kind'][];
  const sent = kinds.map((kind) => message(kind, 'n1'));
  for (const one of sent) n1.network.send('n2', one);
  await eventually(() => expect(n2.received.filter(({ term }) => term === 7)).toEqual(sent));
});

test("a message far over gRPC's default limit arrives", async () => {
  const [n1, n2] = await foundedPeers('n1', 'n2');
  await n1.reaches(n2);
  const data = Buffer.alloc(MAX_QUEUED_BYTES + MIB, 'large');
  n1.network.send('n2', chunk(data));
  const arrived = await eventually(
    () => n2.received.find((one) => one.kind === 'snapshot-chunk') ?? false,
  );
  expect(data.equals(arrived.data)).toBe(true);
});

test("one turn's messages share a batch, and a stuck stream drops what passes the limit", async () => {
  const batches: RaftBatch[] = [];
  let finishWrite = () => {};
  const outbox = new Outbox((batch, done) => {
    batches.push(batch);
    finishWrite = done;
  });
  for (const kind of ['append', 'heartbeat', 'vote'] as const) outbox.add(message(kind, 'n1'));
  await nextTurn();
  expect(batches.map(({ messages }) => messages.length)).toEqual([3]);

  const large = chunk(Buffer.alloc(MIB));
  for (let count = 0; count < 1000; count++) outbox.add(large);
  for (let count = 0; count < 1000; count++) finishWrite();
  expect(batches.length - 1).toBe(MAX_QUEUED_BYTES / MIB);
});

test('a broken stream is reported, and a restarted peer is found again', async () => {
  const peers = await foundedPeers('n1', 'n2');
  const [n1, n2] = peers;
  await Promise.all([n1.reaches(n2), n2.reaches(n1)]);
  expect(n1.lost).toEqual([]);
  await n2.stop();
  await eventually(() => expect(n1.lost).toEqual(['n2']));
  await eventually(() => expect(n1.causes).toHaveLength(1));
  expect(n1.causes).not.toContain('OK');

  await (await n2.listen()).start(peers);
  await Promise.all([n1.reaches(n2, 2), n2.reaches(n1, 2)]);
});

test('a node of another cluster is refused before Raft hears it, in one log line', async () => {
  const [n1, n2] = await foundedPeers('n1', 'n2');
  const [foreign] = await foundedPeers('n3');
  foreign.learn([foreign.member, n1.member], 50);
  const reason = `Node n3 is of cluster ${foreign.folder.clusterId}, but node n1`;
  for (const method of ['replicate', 'forward', 'replicate', 'replicate'] as const) {
    expect(await refusalOf(n1, method, greeting(foreign, n1))).toMatchObject({
      code: status.FAILED_PRECONDITION,
      details: expect.stringContaining(reason),
    });
  }
  await eventually(() => expect(foreign.warnings).toEqual([expect.stringContaining(reason)]));
  expect(n1.warnings.filter((line) => line.includes(reason))).toHaveLength(1);
  expect(n1.received).toEqual([]);
  await n2.reaches(n1);
});

test('a stream for another node, instance or version, or a malformed one, is refused', async () => {
  const [n1] = await foundedPeers('n1');
  const n2 = await introduced(n1, 'n2');
  const callee = peerOf(n1.member);
  const garbled = new Metadata();
  garbled.set('quorate-hello-bin', Buffer.from([255, 255, 255]));
  const cases: [Metadata, string, RaftBatch?][] = [
    [new Metadata(), 'did not say which node'],
    [garbled, 'did not say which node'],
    [greeting(n2, n1, { protocolVersion: 99 }), 'speaks peer protocol 99'],
    [greeting(n2, n1, { callee: { ...callee, id: 'n7' } }), 'looks for node n7'],
    [greeting(n2, n1, { callee: { ...callee, instanceId: 'old' } }), 'member remove n1'],
    [greeting(n2, n1), 'bad batch', { messages: [{ term: 1 }] }],
  ];
  for (const [headers, reason, batch] of cases) {
    expect((await refusalOf(n1, 'replicate', headers, batch)).details).toContain(reason);
  }
  expect(n1.received).toEqual([]);
});

test('a lagging node hears and answers a leader that it does not list', async () => {
  const [lagging] = await foundedPeers('n1');
  const leader = await introduced(lagging, 'n4');
  leader.learn([lagging.member, leader.member], 50);
  await leader.reaches(lagging);
  await lagging.reaches(leader);
  expect(lagging.network.addressOf('n4')).toBe(leader.peerAddress);
});

test("a lagging node follows a member's successor, but does not count it as that member", async () => {
  const [lagging, old] = await foundedPeers('n1', 'n2');
  await old.stop();
  lagging.learn([lagging.member], 1);
  const successor = await introduced(lagging, 'n2');
  lagging.learn([lagging.member, old.member], 1);
  successor.learn([lagging.member, successor.member], 50);
  await successor.reaches(lagging);
  await lagging.reaches(successor);

  const hasVote = () => lagging.received.some(({ kind }) => kind === 'vote-reply');
  successor.network.send('n1', message('vote-reply', 'n2'));
  await successor.reaches(lagging, 2);
  expect(hasVote()).toBe(false);

  lagging.learn(successor.replica.members, 50);
  successor.network.send('n1', message('vote-reply', 'n2'));
  await eventually(hasVote);
});

test('a member that has been replaced is cut off, and learns that it was removed', async () => {
  const [leader, old] = await foundedPeers('n1', 'n2');
  await old.reaches(leader);
  leader.learn([leader.member], 10);
  const successor = await introduced(leader, 'n2');
  leader.learn([leader.member, successor.member], 20);

  await eventually(() => expect(old.stops).toMatchObject([{ kind: 'removed' }]));
  await leader.reaches(successor, 5);
  await successor.reaches(leader, 6);
  expect(old.received).toEqual([]);
  expect(successor.stops).toEqual([]);
});

test('a forwarded session carries both directions, and closes when the leader goes', async () => {
  const [leader, follower] = await foundedPeers('n1', 'n2');
  leader.acceptForwarded = (client) => ({
    send: ({ requests }) => client.send({ replies: requests.map(({ id }) => ({ id })), tasks: [] }),
    close() {},
  });
  await follower.reaches(leader);
  const replies: ServerBatch['replies'] = [];
  let closed = false;
  const session = follower.network.forwarder.open('n1', {
    send: (batch) => replies.push(...batch.replies),
    close: () => (closed = true),
  });
  session.send({ requests: [{ id: 7 }], results: [] });
  await eventually(() => expect(replies).toMatchObject([{ id: 7 }]));

  await leader.stop();
  await eventually(() => closed);
});

test('forwarding to a node that is unknown closes the session, but not inside the call', async () => {
  const [node] = await foundedPeers('n1');
  let closed = false;
  node.network.forwarder.open('n9', { send() {}, close: () => (closed = true) });
  expect(closed).toBe(false);
  await eventually(() => closed);
});
