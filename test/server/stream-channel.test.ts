// Both ends of the adapter, over a real gRPC connection.
import { credentials } from '@grpc/grpc-js';
import { expect, onTestFinished, test } from 'vitest';
import { limits } from '../../src/protocol/limits.js';
import {
  CoordinatorServiceClient,
  CoordinatorServiceService,
  Decision,
  Override,
  ServerBatch,
  type ClientBatch,
  type Task,
} from '../../src/protocol/wire.js';
import { GrpcPort } from '../../src/server/grpc/port.js';
import {
  dialSession,
  serveSession,
  type StreamLimits,
} from '../../src/server/grpc/stream-channel.js';
import type { Channel } from '../../src/server/node/ports.js';
import { freePorts } from '../support/cli.js';
import { eventually } from '../support/eventually.js';

const PATIENT = { silenceMs: 60_000, backlogBytes: Infinity };

class Inbox<Batch> implements Channel<Batch> {
  batches: Batch[] = [];
  closed = false;
  send(batch: Batch) {
    this.batches.push(batch);
  }
  close() {
    this.closed = true;
  }
}

/** A call whose server end runs the adapter. */
async function openCall(serverLimits: StreamLimits) {
  const port = await freePorts();
  const grpcPort = new GrpcPort({ grpc: {}, certificate: undefined, maxSockets: 10 });
  const { server } = grpcPort;
  const atServer = new Inbox<ClientBatch>();
  let toClient: Channel<ServerBatch> | undefined;
  server.addService(
    { session: CoordinatorServiceService.session },
    {
      session: (call: never) =>
        serveSession(call, (client) => ((toClient = client), atServer), serverLimits),
    },
  );
  await grpcPort.listen({ host: '127.0.0.1', port }, '--listen');
  const client = new CoordinatorServiceClient(`127.0.0.1:${port}`, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  const call = client.session().on('error', () => {});
  // grpc-js holds a sender back only once it has been asked for a first message.
  call.read(0);
  onTestFinished(() => {
    client.close();
    return grpcPort.close(0);
  });
  return { call, atServer, toClient: await eventually(() => toClient ?? false) };
}

const data = Buffer.alloc(100_000);
const tasks = (count: number): Task[] =>
  Array.from({ length: count }, (_, branchId) => {
    const orders = { decision: Decision.COMMIT, override: Override.UNSPECIFIED };
    return { xid: 'x', branchId, resource: 'r', data, ...orders };
  });

const beginning = (id: number): ClientBatch => ({
  requests: [
    { id, operation: { $case: 'begin', value: { name: '', timeoutMs: 0, requestKey: '' } } },
  ],
  results: [],
});

test('a large batch arrives whole and in order, in messages within the limit', async () => {
  const { call, toClient } = await openCall(PATIENT);
  const atClient = new Inbox<ServerBatch>();
  dialSession(call, atClient, PATIENT);
  toClient.send({ replies: [], tasks: tasks(100) });

  const ids = () => atClient.batches.flatMap((batch) => batch.tasks.map((task) => task.branchId));
  await eventually(() => ids().length === 100);
  expect(ids()).toEqual([...Array(100).keys()]);
  const sizes = atClient.batches.map((batch) => ServerBatch.encode(batch).finish().length);
  expect(Math.max(...sizes)).toBeLessThanOrEqual(limits.batchBytes);
});

test.each(['caller', 'server'])('when the %s closes, both ends are told', async (who) => {
  const { call, atServer, toClient } = await openCall(PATIENT);
  const atClient = new Inbox<ServerBatch>();
  const toServer = dialSession(call, atClient, PATIENT);
  (who === 'caller' ? toServer : toClient).close();
  await eventually(() => atClient.closed && atServer.closed);
  expect(() => {
    toServer.send(beginning(1));
    toClient.send({ replies: [], tasks: tasks(1) });
  }).not.toThrow();
});

test('heartbeats keep an idle session open, even through a stall of our own', async () => {
  const hasty = { ...PATIENT, silenceMs: 1000 };
  const { call, atServer } = await openCall(hasty);
  const atClient = new Inbox<ServerBatch>();
  dialSession(call, atClient, hasty);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  await eventually(() => atServer.batches.length >= 5 || atServer.closed);
  expect([atServer.closed, atClient.closed]).toEqual([false, false]);
});

test('a client that does not read is not read from, until it catches up', async () => {
  const { call, atServer, toClient } = await openCall(PATIENT);
  toClient.send({ replies: [], tasks: tasks(250) });
  await new Promise((resolve) => call.write(beginning(1), resolve));
  await eventually(() => call.readableLength >= call.readableHighWaterMark);
  expect(atServer.batches).toEqual([]);

  call.resume();
  await eventually(() => expect(atServer.batches).toMatchObject([beginning(1)]));
});

test.each([
  ['reads too slowly', { ...PATIENT, backlogBytes: limits.batchBytes }],
  ['read nothing', { ...PATIENT, silenceMs: 500 }],
])(
  'a client that heartbeats but %s is cut off, and its backlog dropped',
  async (reason, bounds) => {
    const { call, atServer, toClient } = await openCall(bounds);
    // If little was sent before the cut, the status arrives even though nothing is read.
    const ended = new Promise<Error>((resolve) => call.on('error', resolve));
    const heartbeat = setInterval(() => call.write({ requests: [], results: [] }), 50);
    onTestFinished(() => clearInterval(heartbeat));
    toClient.send({ replies: [], tasks: tasks(1000) });
    await eventually(() => atServer.closed);
    clearInterval(heartbeat);

    let received = 0;
    call.on('data', (batch: ServerBatch) => (received += batch.tasks.length));
    expect((await ended).message).toContain(reason);
    expect(received).toBeLessThan(500);
  },
);
