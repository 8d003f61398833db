// The client port as a program in another language sees it, through a follower.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { BinaryWriter } from '@bufbuild/protobuf/wire';
import { Client, credentials, status, type ServiceError } from '@grpc/grpc-js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { limits } from '../../src/protocol/limits.js';
import {
  CoordinatorServiceService as service,
  Decision,
  ErrorCode,
  PhaseOneResult,
  RegisterRequest,
  Request,
  TransactionState,
  type Reply,
  type ServerBatch,
} from '../../src/protocol/wire.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';

let cluster: TestCluster;
let follower: { id: string; address: string };
let grpc: Client;
beforeAll(async () => {
  cluster = await startCluster({ settings: { leaderWait: '2s' } });
  [follower] = await cluster.followers();
  grpc = new Client(follower.address, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    'grpc.max_receive_message_length': limits.messageBytes,
  });
});
afterAll(() => grpc.close());

const raw = (bytes: Uint8Array) => Buffer.from(bytes);

/** Takes a message, or the bytes of one. */
function call(name: Exclude<keyof typeof service, 'session'>, request: object) {
  const { path, requestSerialize, responseDeserialize } = service[name];
  const bytes = request instanceof Uint8Array ? request : requestSerialize(request as never);
  return new Promise<Record<string, never>>((resolve, reject) => {
    grpc.makeUnaryRequest(path, raw, responseDeserialize as never, bytes, (error, response) =>
      error ? reject(error) : resolve(response as never),
    );
  });
}

async function failureOf(attempt: Promise<unknown>) {
  const error: ServiceError = await attempt.then(
    () => expect.unreachable('The call succeeded.'),
    (thrown) => thrown,
  );
  return [status[error.code], ...error.metadata.get('quorate-code')];
}

const begin = async (): Promise<string> =>
  (await call('begin', { name: '', timeoutMs: 0, requestKey: '' })).xid;

const branch = (xid: string, key: string, more: Partial<RegisterRequest> = {}) => ({
  ...RegisterRequest.decode(new Uint8Array()),
  xid,
  resource: 'rooms',
  locks: [{ scope: 'rooms', keys: [key] }],
  ...more,
});

function openStream() {
  const { path, responseDeserialize } = service.session;
  const stream = grpc.makeBidiStreamRequest(path, raw, responseDeserialize);
  const ended = once(stream, 'error').then(([error]) => error as ServiceError);
  return { stream, ended };
}

const batchOf = (...requests: Uint8Array[]) =>
  requests.reduce((writer, bytes) => writer.uint32(10).bytes(bytes), new BinaryWriter()).finish();

const statusRequest = (id: number, xid: string) =>
  Request.encode({ id, operation: { $case: 'status', value: { xid, waitMs: 0 } } }).finish();

/** A report whose branch id is past what a JavaScript number holds. */
const hugeReport = new BinaryWriter()
  .uint32(16)
  .uint64(2n ** 63n)
  .finish();

test('unary calls carry a transaction from begin to its outcome', async () => {
  await using resourceManager = await connect(follower.address, { discover: false });
  const committed: number[] = [];
  await resourceManager.resource('rooms', {
    commit: ({ branchId }) => committed.push(branchId),
    rollback() {},
  });
  const xid = await begin();
  const { branchId } = await call('register', branch(xid, '101', { mustReport: true }));
  await call('report', { xid, branchId, result: PhaseOneResult.PREPARED });
  const check = { ...branch('', '101') };
  expect(await failureOf(call('checkLocks', check))).toEqual(['ABORTED', 'LOCK_CONFLICT']);
  expect(await call('status', { xid, waitMs: 0 })).toMatchObject({
    state: TransactionState.ACTIVE,
  });

  const finished = { state: TransactionState.COMMITTED, decision: Decision.COMMIT };
  expect(await call('commit', { xid, waitMs: 30_000 })).toMatchObject(finished);
  expect(committed).toEqual([branchId]);
  await call('checkLocks', check);
  expect(await call('rollback', { xid, waitMs: 0 })).toMatchObject(finished);
});

test('a unary failure has a gRPC status, and its own code in a trailer', async () => {
  const xid = await begin();
  await call('rollback', { xid, waitMs: 0 });
  const failures = await Promise.all(
    [
      call('register', branch(xid, '102')),
      call('register', branch('', '102')),
      call('register', branch(xid, 'k'.repeat(limits.lockKeyLength + 1))),
      call('report', hugeReport),
    ].map(failureOf),
  );
  expect(failures).toEqual([
    ['FAILED_PRECONDITION', 'ROLLED_BACK'],
    ['INVALID_ARGUMENT', 'INVALID_ARGUMENT'],
    ['RESOURCE_EXHAUSTED', 'LIMIT_EXCEEDED'],
    ['INVALID_ARGUMENT', 'INVALID_ARGUMENT'],
  ]);
});

test('a conflict on a long key in another script is still reported as a conflict', async () => {
  const key = '🔑'.repeat(limits.lockKeyLength / 2);
  await call('register', branch(await begin(), key));
  const conflict = call('register', branch(await begin(), key));
  expect(await failureOf(conflict)).toEqual(['ABORTED', 'LOCK_CONFLICT']);
});

test('a malformed request fails alone, and never enters the log', async () => {
  const xid = await begin();
  const leader = await cluster.leader();
  const { lastIndex } = await cluster.status(leader.id);
  const { stream, ended } = openStream();
  const replies: Reply[] = [];
  stream.on('data', (batch: ServerBatch) => replies.push(...batch.replies));
  const withId = (id: number) => new BinaryWriter().uint32(8).uint32(id);
  stream.write(
    batchOf(
      statusRequest(1, xid),
      withId(2).uint32(34).bytes(hugeReport).finish(),
      // Its operation claims more bytes than the request has.
      withId(3).uint32(18).uint32(9).finish(),
      statusRequest(4, xid),
      withId(5).finish(),
      // The id comes after the damage.
      new BinaryWriter().uint32(34).bytes(hugeReport).uint32(8).uint32(6).finish(),
      statusRequest(7, ''),
    ),
  );

  await eventually(() => replies.length === 7);
  const invalid = { $case: 'failure', value: { code: ErrorCode.INVALID_ARGUMENT } };
  const active = { $case: 'transaction', value: { state: TransactionState.ACTIVE } };
  expect(replies.sort((a, b) => a.id - b.id)).toMatchObject(
    [active, invalid, invalid, active, invalid, invalid, invalid].map((result, position) => {
      return { id: position + 1, result };
    }),
  );
  expect((await cluster.status(leader.id)).lastIndex).toBe(lastIndex);

  stream.write(Buffer.from([10, 200, 1, 0]));
  expect(await ended).toMatchObject({
    code: status.INVALID_ARGUMENT,
    details: 'The batch cannot be decoded: it is cut short.',
  });
  expect(await begin()).not.toBe(xid);
});

describe.concurrent('after some seconds', () => {
  test('lock waiters on quiet sessions are served in the order that they came', async () => {
    const holder = await begin();
    await call('register', branch(holder, '103', { releaseLocksOnCommit: true }));
    const served: string[] = [];
    const waiters: Promise<unknown>[] = [];
    const { path, responseDeserialize } = service.session;
    for (const name of ['first', 'second', 'third']) {
      const xid = await begin();
      const value = branch(xid, '103', { lockWaitMs: 30_000, releaseLocksOnCommit: true });
      const stream = grpc
        .makeBidiStreamRequest(path, raw, responseDeserialize)
        .on('error', () => {});
      const heartbeat = setInterval(() => stream.write(batchOf()), limits.heartbeatMs);
      stream.write(
        batchOf(Request.encode({ id: 1, operation: { $case: 'register', value } }).finish()),
      );
      const answered = new Promise<Reply>((resolve) => {
        stream.on('data', ({ replies: [reply] }: ServerBatch) => reply && resolve(reply));
      });
      waiters.push(
        answered.then(({ result }) => {
          served.push(`${name} ${result?.$case}`);
          clearInterval(heartbeat);
          stream.cancel();
          return call('commit', { xid, waitMs: 0 });
        }),
      );
      // The wait itself is under test: in all it is twice what a node waits for a leader.
      await sleep(1400);
    }
    expect(served).toEqual([]);
    await call('commit', { xid: holder, waitMs: 0 });
    await Promise.all(waiters);
    expect(served).toEqual(['first register', 'second register', 'third register']);
  });

  test('a silent session has had heartbeats, and is closed with the reason', async () => {
    const { stream, ended } = openStream();
    const batches: ServerBatch[] = [];
    stream.on('data', (batch: ServerBatch) => batches.push(batch));
    expect(await ended).toMatchObject({
      code: status.UNAVAILABLE,
      details: expect.stringContaining('sent nothing for 5000 ms'),
    });
    expect(batches[0].view).toMatchObject({ nodeId: follower.id });
    expect(batches.length).toBeGreaterThan(15);
  });
});

test('a node with no majority says so', async () => {
  const others = cluster.nodes.filter(({ id }) => id !== follower.id);
  await Promise.all(others.map(({ id }) => cluster.kill(id)));
  expect(await failureOf(begin())).toEqual(['UNAVAILABLE', 'UNAVAILABLE']);
});
