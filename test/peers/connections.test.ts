import { promises as dns } from 'node:dns';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually } from '../support/eventually.js';
import { listening } from './support.js';

/** Passes TCP on to `target`. A silenced connection stays open, but carries nothing. */
async function startProxy(target: string) {
  const sockets: Socket[] = [];
  const waysBack: Socket[] = [];
  const server = createServer((incoming) => {
    const outgoing = connect(Number(target.split(':')[1]), '127.0.0.1');
    incoming.pipe(outgoing).pipe(incoming);
    waysBack.push(outgoing);
    sockets.push(...[incoming, outgoing].map((socket) => socket.on('error', () => undefined)));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    silence: () => sockets.forEach((socket) => socket.unpipe()),
    silenceWayBack: () => waysBack.forEach((socket) => socket.unpipe()),
  };
}

async function connectedThroughProxy() {
  const [n1, n2] = await listening('n1', 'n2');
  const proxy = await startProxy(n2.peerAddress);
  const founders = [n1, { id: 'n2', peerAddress: proxy.address }];
  await Promise.all([n1.start(founders), n2.start(founders)]);
  await n1.reaches(n2);
  // An answer on the same connection shows that all of its set-up has passed the proxy.
  n2.acceptForwarded = (client) => {
    client.send({ replies: [{ id: 1 }], tasks: [] });
    return { send() {}, close() {} };
  };
  await new Promise((send) => n1.network.forwarder.open('n2', { send, close() {} }));
  return { n1, n2, proxy };
}

test('a megabyte goes out without waiting for a round trip', async () => {
  const { n1, n2, proxy } = await connectedThroughProxy();
  proxy.silenceWayBack();
  const chunk = { snapshotIndex: 1, position: 0, data: Buffer.alloc(1 << 20), checksum: 0 };
  n1.network.send('n2', { kind: 'snapshot-chunk', from: 'n1', term: 3, ...chunk });
  await eventually(() => n2.received.some(({ term }) => term === 3));
});

test('a connection that goes silent is given up, and replaced', async () => {
  const { n1, n2, proxy } = await connectedThroughProxy();
  proxy.silence();
  await n1.reaches(n2, 2);
  expect(n1.warnings).toEqual([`Cannot reach node n2 at ${proxy.address}.`]);
});

test('R08: a host name is resolved again when its node comes back on another IP address', async () => {
  let address: string | undefined = '127.0.0.1';
  const lookup = vi.spyOn(dns, 'lookup').mockImplementation((async () => {
    if (address === undefined) throw new Error('getaddrinfo ENOTFOUND');
    return [{ address }];
  }) as never);
  onTestFinished(() => lookup.mockRestore());

  const [n1, n2] = await listening('n1', 'n2');
  const port = n2.peerAddress.split(':')[1];
  const founders = [n1, { id: 'n2', peerAddress: `n2.quorate.test:${port}` }];
  await Promise.all([n1.start(founders), n2.start(founders)]);
  await n1.reaches(n2);

  address = undefined;
  lookup.mockClear();
  await n2.stop();
  await eventually(() => lookup.mock.calls.length > 1);
  // Only Linux has more than one IPv4 loopback address.
  const linux = process.platform === 'linux';
  address = linux ? '127.0.0.2' : '::1';
  await n2.listen(`${linux ? address : `[${address}]`}:${port}`);
  await n2.start(founders);
  await n1.reaches(n2, 2);
});
