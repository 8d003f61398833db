/** O03 on the gRPC ports, with frames that no gRPC library would send. */
import { connect as connectHttp2 } from 'node:http2';
import { connect as connectTcp } from 'node:net';
import { gzipSync } from 'node:zlib';
import { status } from '@grpc/grpc-js';
import { beforeAll, describe, expect, test } from 'vitest';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { testClient } from './load.js';

const MIB = 2 ** 20;

let cluster: TestCluster;
beforeAll(async () => void (cluster = await startCluster({ nodes: 1 })));

function frame(body: Buffer, { compressed = false, length = body.length } = {}) {
  const header = Buffer.from([Number(compressed), 0, 0, 0, 0]);
  header.writeUInt32BE(length, 1);
  return Buffer.concat([header, body]);
}

/** Sends one call, and gives the name of its status. */
async function send(address: string, method: string, bytes: Buffer): Promise<string> {
  const session = connectHttp2(`http://${address}`);
  const stream = session.request({
    ':method': 'POST',
    ':path': `/quorate.v1.${method}`,
    'content-type': 'application/grpc',
    'grpc-encoding': 'gzip',
    te: 'trailers',
  });
  const answered = new Promise<string>((resolve, reject) => {
    const read = ({ 'grpc-status': code }) => code && resolve(status[code]);
    stream.on('response', read).on('trailers', read).on('error', reject);
  });
  stream.resume().end(bytes);
  return await answered.finally(() => session.destroy());
}

async function expectStillServing() {
  const tc = await testClient(cluster.endpoints);
  expect(await tc.transaction(() => 'done')).toBe('done');
}

// Gzip members may follow each other, so this unpacks to 56 MiB, which is within the limit on a message.
const bomb = frame(Buffer.concat(Array(7).fill(gzipSync(Buffer.alloc(8 * MIB)))), {
  compressed: true,
});

describe.for([
  ['address', 'CoordinatorService/Register'],
  ['address', 'CoordinatorService/Session'],
  ['address', 'AdminService/OperateTransaction'],
  ['peerAddress', 'PeerService/Identify'],
])('O03: at the %s, %s', ([port, method]) => {
  test('refuses malformed, oversized and highly compressed messages, in bounded memory', async () => {
    const refusalOf = (bytes: Buffer) => send(cluster.nodes[0][port], method, bytes);
    expect(await refusalOf(frame(Buffer.alloc(64, 0xff)))).toMatch(/INTERNAL|INVALID_ARGUMENT/);
    expect(await refusalOf(frame(Buffer.alloc(8), { length: 2 ** 32 - 1 }))).toBe(
      'RESOURCE_EXHAUSTED',
    );
    const refusals = await Promise.all(Array(20).fill(bomb).map(refusalOf));
    expect(new Set(refusals)).toEqual(new Set(['UNIMPLEMENTED']));
    expect((await cluster.status('n1')).memoryBytes).toBeLessThan(400 * MIB);
    await expectStillServing();
  });
});

test.for(['address', 'peerAddress'])(
  'O03: what is not HTTP/2 at the %s is hung up on',
  async (port) => {
    const [host, number] = cluster.nodes[0][port].split(':');
    const socket = connectTcp(Number(number), host).on('error', () => {});
    socket.resume().write(Buffer.alloc(4096, 0xac));
    await new Promise((closed) => socket.once('close', closed));
    await expectStillServing();
  },
);
