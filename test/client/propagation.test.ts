import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import express from 'express';
import fastify from 'fastify';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import {
  xidClientInterceptor,
  xidFetch,
  xidMiddleware,
  xidPlugin,
  xidServerInterceptor,
} from '../../src/client/index.js';
import { eventually } from '../support/eventually.js';
import { recorded, sharedCluster } from './support.js';

const shared = sharedCluster(1);
const ended: string[] = [];
let enlisted = 0;
let seats: Awaited<ReturnType<typeof recorded>>;
beforeAll(async () => void (seats = await recorded(shared.tc)));

/** What the called service does, whichever framework it is written in. */
async function serve(action = 'echo') {
  const { tc } = shared;
  await sleep(1);
  const { xid } = tc;
  if (action === 'register') await seats.register(xid!, { data: xid });
  if (['enlist', 'throw', 'hang'].includes(action)) {
    tc.scope!.enlist({ end: (how) => sleep(20).then(() => void ended.push(`${xid} ${how}`)) });
    enlisted++;
  }
  if (action === 'leave-open')
    tc.scope!.enlist({ end: () => Promise.reject(new Error('left open')) });
  if (action === 'throw') throw new Error('boom');
  if (action === 'hang') await new Promise(() => {});
  return xid ?? 'none';
}

async function startExpress() {
  const app = express().set('env', 'test');
  app.use(xidMiddleware(shared.tc), express.json());
  // A body parser that goes on from an event of the request, as upload parsers do.
  app.use((req, _res, next) => (req.body ? next() : req.on('end', next).resume()));
  app.post('/:action', async (req, res) => void res.send(await serve(req.params.action)));
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server;
}

async function startFastify() {
  const app = fastify();
  await app.register(xidPlugin(shared.tc));
  app.post('/:action', (req) => serve(req.params.action));
  await app.listen({ port: 0, host: '127.0.0.1' });
  return app.server;
}

describe.each([
  ['Express', startExpress],
  ['Fastify', startFastify],
])('%s', (name, start) => {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  let server: Awaited<ReturnType<typeof start>>;
  let url = '';
  beforeAll(async () => {
    // Every connection of a server that was started in a transaction inherits that context.
    server = await shared.tc.join('of-the-server', start);
    url = `http://127.0.0.1:${server.address().port}`;
  });
  afterAll(() => {
    server.close();
    server.closeAllConnections();
  });

  /** Posts a body that arrives in two parts, always on the same connection. */
  async function post(action: string, xid?: string | string[], type = 'application/json') {
    const headers = { 'content-type': type, ...(xid && { TX_XID: xid }) };
    const call = request(`${url}/${action}`, { method: 'POST', agent, headers });
    call.write('{"a":');
    setTimeout(() => call.end('1}'), 10);
    const [response] = await once(call, 'response');
    return { status: response.statusCode, body: await text(response), reused: call.reusedSocket };
  }

  test("the called service's branch shares the caller's outcome", async () => {
    const { tc } = shared;
    const call = xidFetch(tc);
    const xid = await tc.transaction(async () =>
      (await call(`${url}/register`, { method: 'POST' })).text(),
    );
    expect(await tc.waitFor(xid)).toBe('committed');
    expect(seats.calls).toContain(`commit:${xid}`);
    expect(await (await call(`${url}/echo`, { method: 'POST' })).text()).toBe('none');
  });

  test('C05: the XID survives body parsing, and never reaches the next request on a connection', async () => {
    await post('echo');
    for (const type of ['application/json', 'text/plain']) {
      expect(await post('echo', 'one', type)).toEqual({ status: 200, body: 'one', reused: true });
      expect(await post('echo', undefined, type)).toMatchObject({ body: 'none', reused: true });
      expect(await post('throw', 'two', type)).toMatchObject({ status: 500, reused: true });
      expect(await post('echo', undefined, type)).toMatchObject({ body: 'none', reused: true });
    }
  });

  test('the scope ends before the caller has the response', async () => {
    expect((await post('enlist', `${name}-a`)).body).toBe(`${name}-a`);
    expect(ended.at(-1)).toBe(`${name}-a returned`);
    await post('throw', `${name}-b`);
    expect(ended.at(-1)).toBe(`${name}-b threw`);
  });

  test('a scope that cannot end turns a success into an error', async () => {
    const body = expect.stringContaining('left open');
    expect(await post('leave-open', 'a')).toMatchObject({ status: 500, body });
  });

  test('the scope ends when the caller goes away', async () => {
    const before = enlisted;
    const call = request(`${url}/hang`, { method: 'POST', headers: { TX_XID: name } });
    call.on('error', () => {}).end();
    await eventually(() => expect(enlisted).toBe(before + 1));
    call.destroy();
    await eventually(() => expect(ended).toContain(`${name} threw`));
  });

  test('a malformed or repeated header is a bad request', async () => {
    expect((await post('echo', 'not an xid')).status).toBe(400);
    expect((await post('echo', ['a', 'b'])).status).toBe(400);
  });
});

test("fetch keeps the caller's own headers and changes none of its objects", async () => {
  const sent: unknown[] = [];
  const call = xidFetch(shared.tc, async (input, init) => {
    sent.push(Object.fromEntries(new Request(input, init).headers));
    return new Response();
  });
  const headers = new Headers({ a: '1' });
  await shared.tc.join('x', async () => {
    await call('http://127.0.0.1/', { headers });
    await call(new Request('http://127.0.0.1/', { headers }));
    await call(new URL('http://127.0.0.1/'), { headers: [['a', '1']] });
  });
  expect(sent).toEqual(new Array(3).fill({ a: '1', tx_xid: 'x' }));
  expect(headers.has('TX_XID')).toBe(false);
});

describe('gRPC', () => {
  const method = (path: string, streams: boolean) => ({
    path,
    requestStream: streams,
    responseStream: streams,
    requestSerialize: (value: string) => Buffer.from(value),
    responseSerialize: (value: string) => Buffer.from(value),
    requestDeserialize: String,
    responseDeserialize: String,
  });
  const definition = { ask: method('/Test/Ask', false), chat: method('/Test/Chat', true) };
  let server: grpc.Server;
  let stub;
  const ask = (action: string, metadata = new grpc.Metadata()) =>
    promisify(stub.ask.bind(stub))(action, metadata);

  beforeAll(async () => {
    server = new grpc.Server({ interceptors: [xidServerInterceptor(shared.tc)] });
    server.addService(definition, {
      ask: (call, done) => serve(call.request).then((answer) => done(null, answer), done),
      chat(call) {
        call.on('data', () => call.write(shared.tc.xid ?? 'none')).on('end', () => call.end());
      },
    });
    const bind = promisify(server.bindAsync.bind(server));
    const port = await bind('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
    const Stub = grpc.makeGenericClientConstructor(definition, 'Test');
    stub = new Stub(`127.0.0.1:${port}`, grpc.credentials.createInsecure(), {
      interceptors: [xidClientInterceptor(shared.tc)],
    });
  });
  afterAll(() => {
    stub.close();
    server.forceShutdown();
  });

  test('calls that share a connection and metadata each keep their own XID, at both ends', async () => {
    const { tc } = shared;
    const metadata = new grpc.Metadata();
    const call = () =>
      new Promise((resolve) => stub.ask('echo', metadata, (_, there) => resolve([there, tc.xid])));
    expect(await Promise.all(['a', undefined, 'b'].map((xid) => tc.join(xid, call)))).toEqual([
      ['a', 'a'],
      ['none', undefined],
      ['b', 'b'],
    ]);
  });

  test('every message of a stream is handled in its transaction', async () => {
    const answers = await shared.tc.join('streamed', async () => {
      const call = stub.chat();
      call.write('first');
      await sleep(10);
      return call.end('second').toArray();
    });
    expect(answers).toEqual(['streamed', 'streamed']);
  });

  test('the scope ends before the caller has the status, which tells of a failure to end', async () => {
    const { tc } = shared;
    await tc.join('grpc-a', () => ask('enlist'));
    expect(ended.at(-1)).toBe('grpc-a returned');
    await expect(tc.join('grpc-b', () => ask('throw'))).rejects.toThrow('boom');
    expect(ended.at(-1)).toBe('grpc-b threw');
    await expect(tc.join('c', () => ask('leave-open'))).rejects.toThrow('ABORTED: left open');
  });

  test('the scope ends when the caller cancels', async () => {
    const before = enlisted;
    const { call } = await shared.tc.join('cancelled', () => ({
      call: stub.ask('hang', () => {}),
    }));
    await eventually(() => expect(enlisted).toBe(before + 1));
    call.cancel();
    await eventually(() => expect(ended).toContain('cancelled threw'));
  });

  test('a malformed XID is an invalid argument', async () => {
    const metadata = new grpc.Metadata();
    metadata.set('TX_XID', 'not an xid');
    await expect(ask('echo', metadata)).rejects.toMatchObject({
      code: grpc.status.INVALID_ARGUMENT,
    });
  });
});

test.each([xidFetch, xidMiddleware, xidPlugin, xidClientInterceptor, xidServerInterceptor])(
  '$name refuses a client that was not awaited, which would carry no XID',
  (helper) => {
    expect(() => helper(Promise.resolve(shared.tc) as never)).toThrow(/connect\(\) resolves to/);
  },
);
