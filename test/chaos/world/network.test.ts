import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { eventually } from '../../support/eventually.js';
import { Network } from './network.js';

function listenTo(socket) {
  const end = { socket, heard: '', closed: false };
  socket.on('data', (bytes) => (end.heard += bytes)).on('close', () => (end.closed = true));
  socket.on('error', () => {});
  return end;
}

/** A connection from a to b through a proxy. */
async function connection() {
  const network = new Network();
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => (network.close(), void server.close()));
  await once(server, 'listening');
  const a = listenTo(connect(await network.proxy('a', 'b', server.address().port), '127.0.0.1'));
  const [accepted] = await once(server, 'connection');
  return { network, a, b: listenTo(accepted) };
}

test('a one-way cut holds up data and the close, and lets the other way through', async () => {
  const { network, a, b } = await connection();
  const cut = network.cut([['b', 'a']]);
  b.socket.write('late');
  await eventually(() => cut.felt);
  a.socket.write('hello');
  await eventually(() => b.heard === 'hello');
  b.socket.end(' words');
  expect(a).toMatchObject({ heard: '', closed: false });

  cut.heal('deliver');
  await eventually(() => a.closed);
  expect(a.heard).toBe('late words');
});

test('a reset loses what was held up, and closes both ends', async () => {
  const { network, a, b } = await connection();
  const cut = network.cut([['a', 'b']]);
  a.socket.write('lost');
  await eventually(() => cut.felt);

  cut.heal('reset');
  await eventually(() => a.closed && b.closed);
  expect(b.heard).toBe('');
});
