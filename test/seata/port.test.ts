/** How one real node takes frames and connections from Seata's clients. */
import { gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { loadConfig } from '../../src/server/config/load-config.js';
import { GlobalStatus } from '../../src/server/seata/wire/codes.js';
import { MAX_FRAME_BYTES } from '../../src/server/seata/wire/frames.js';
import type { Bundle, Message } from '../../src/server/seata/wire/messages.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { encodeFrame, WireClient, type ClientOptions } from './wire-client.js';

const BEGIN = { type: 'begin', timeoutMs: 60_000, name: 'test' } as const;

let cluster: TestCluster;
beforeAll(async () => {
  cluster = await startCluster({ nodes: 1 });
});

const register = (options?: ClientOptions) =>
  WireClient.register(cluster.nodes[0].seataAddress, { resources: ['reserve'], ...options });

describe('frames', () => {
  test('merged requests are answered one by one, or together for a client before 1.5', async () => {
    const messages: Message[] = [BEGIN, { type: 'status', xid: 'none', extraData: '' }];
    const results = [{ type: 'begin-result' }, { type: 'status-result', status: 15 }];
    const [recent, old] = [await register(), await register({ version: '1.4.2' })];
    recent.send({ kind: 'one-way', id: 900, body: { type: 'merged', messages, ids: [7, 8] } });
    old.send({ kind: 'one-way', id: 900, body: { type: 'merged', messages, ids: [] } });

    await eventually(() => {
      const bodies = recent.frames.filter(({ id }) => id === 900).map(({ body }) => body as Bundle);
      const byId = bodies.flatMap(({ ids, messages }) => ids.map((id, at) => [id, messages[at]]));
      expect(Object.fromEntries(byId)).toMatchObject({ 7: results[0], 8: results[1] });
    });
    const together = { type: 'merge-result', messages: results };
    expect(await old.framesWith(900)).toMatchObject([{ body: together }]);
  });

  test('the results of a large merged frame come in several frames, each once', async () => {
    const java = await register();
    const ids = Array.from({ length: 1000 }, (_, id) => id);
    const messages = ids.map((): Message => ({ type: 'status', xid: 'none', extraData: '' }));
    java.send({ kind: 'one-way', id: 900, body: { type: 'merged', messages, ids } });
    const batches = () =>
      java.frames.filter(({ id }) => id === 900).map(({ body }) => (body as Bundle).ids);
    await eventually(() => expect(batches().flat()).toEqual(ids));
    expect(Math.max(...batches().map(({ length }) => length))).toBe(128);
  });

  test('a frame may come a byte at a time, and a ping needs no registration', async () => {
    const java = await WireClient.open(cluster.nodes[0].seataAddress);
    for (const byte of encodeFrame({ kind: 'ping', id: 7 })) {
      await new Promise((sent) => java.socket.write(Buffer.of(byte), sent));
    }
    expect(await java.framesWith(7)).toEqual([{ kind: 'pong', id: 7 }]);
  });

  test('more requests at once than a connection may hold are all answered', async () => {
    const java = await register();
    const statuses = await Promise.all(
      Array.from({ length: 10_000 }, () => java.end('status', 'none')),
    );
    expect(new Set(statuses)).toEqual(new Set([GlobalStatus.Finished]));
  });

  const begin = encodeFrame({ kind: 'request', id: 1, body: BEGIN });
  const patched = (offset: number, ...bytes: number[]) => {
    const frame = Buffer.from(begin);
    frame.set(bytes, offset);
    return frame;
  };
  const bomb = Buffer.concat([
    patched(11, 1).subarray(0, 16),
    gzipSync(Buffer.alloc(2 * MAX_FRAME_BYTES)),
  ]);
  bomb.writeInt32BE(bomb.length, 3);
  const nested = encodeFrame({
    kind: 'one-way',
    id: 1,
    body: { type: 'merged', messages: [BEGIN], ids: [] },
  });
  nested.writeInt16BE(59, 24);
  const result = { type: 'commit-result', failure: undefined, status: 9 } as const;

  test.each([
    ['a bad magic number', patched(0, 0xca, 0xfe), 'starts with 0xcafe'],
    ['gRPC', Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), 'Set transport.protocol'],
    ['another version', patched(2, 0), 'Version 0'],
    ['an oversized length', patched(3, 0x7f), 'the limit is 8388608'],
    ['a negative length', patched(3, 0xff), 'claims a head of 16'],
    ['a head longer than its frame', patched(7, 1), 'claims a head of 272'],
    ['an unknown kind', patched(9, 9), 'no frame of kind 9'],
    ['another serializer', patched(10, 4), 'kryo is not supported. Set transport.serialization'],
    ['another compressor', patched(11, 7), 'zstd is not supported. Set transport.compressor'],
    ['a body that is not compressed as it says', patched(11, 2), 'zip frame is damaged'],
    ['an over-compressed body', bomb, 'expands to more than 8388608'],
    ['an unknown type', patched(16, 0, 99), 'no message of type 99'],
    ['a field longer than its frame', patched(22, 1), 'claims 260 bytes'],
    ['nested merges', nested, 'no message of type 59'],
    [
      'our own kind of message',
      encodeFrame({ kind: 'request', id: 1, body: result }),
      'only a coordinator',
    ],
  ])('O03: %s closes that connection alone, with one log line', async (_, bytes, cause) => {
    const [bystander, offender] = [await register(), await register()];
    const from = `"from":"127.0.0.1:${offender.socket.localPort}"`;
    offender.socket.write(Buffer.concat([bytes, bytes]));
    await offender.closed;
    expect(await bystander.end('commit', await bystander.begin())).toBe(GlobalStatus.Committed);
    await eventually(() => {
      const lines = cluster
        .log()
        .split('\n')
        .filter((line) => line.includes(from) && line.includes('"warn"'));
      expect(lines).toEqual([expect.stringContaining(cause)]);
    });
  });

  test.each([
    ['a request', begin, 'before it registered'],
    ['a large frame', patched(4, 0x20), 'the limit is 1048576'],
  ])('%s before registration closes the connection', async (_, bytes, cause) => {
    const stranger = await WireClient.open(cluster.nodes[0].seataAddress);
    stranger.socket.write(bytes);
    await stranger.closed;
    await eventually(() => expect(cluster.log()).toContain(cause));
  });

  test('a client that comes back with the same fault does not fill the log', async () => {
    for (const magic of [0xab, 0xab, 0xab, 0xab, 0xcd]) {
      const stranger = await WireClient.open(cluster.nodes[0].seataAddress);
      stranger.socket.write(patched(0, magic, magic));
      await stranger.closed;
    }
    await eventually(() => expect(cluster.log()).toContain('starts with 0xcdcd'));
    // The node's minute may end between two of them.
    expect(cluster.log().match(/starts with 0xabab/g)?.length).toBeOneOf([1, 2]);
  });
});

describe('the HTTP port', () => {
  const ask = (path: string, request?: RequestInit) =>
    fetch(`http://${cluster.nodes[0].httpAddress}${path}`, request);

  test('refuses what it does not serve, and goes on', async () => {
    expect((await ask('/constructor')).status).toBe(404);
    const wrongMethod = await ask('/metadata/v1/watch');
    expect([wrongMethod.status, wrongMethod.headers.get('allow')]).toEqual([405, 'POST']);
    const login = (body: string) => ask('/api/v1/auth/login', { method: 'POST', body });
    expect((await login('x'.repeat(100_000))).status).toBe(413);
    expect(await (await login('{}')).json()).toMatchObject({ code: '200' });
  });

  test('has its listing served on the Seata port too', async () => {
    const path = '/metadata/v1/cluster?group=';
    const viaSeata = await fetch(`http://${cluster.nodes[0].seataAddress}${path}`);
    expect(await viaSeata.json()).toEqual(await (await ask(path)).json());
  });
});

test('the Seata port is off unless asked for, and then stays on loopback', () => {
  const load = (flags: object) =>
    loadConfig({ flags: { id: 'n1', dataDir: 'd', join: true, ...flags } });
  expect(load({})).toMatchObject({ seataListen: undefined, httpAddress: '127.0.0.1:8231' });
  expect(() => load({ seataListen: '0.0.0.0:8091' })).toThrow('not a loopback address');
  expect(() => load({ seataAdvertise: 'tc1:8091' })).toThrow('Set seataListen');
  const open = { seataListen: '0.0.0.0:8091', advertise: 'tc1:8191', insecure: true };
  expect(load(open).seataAddress).toBe('tc1:8091');
});
