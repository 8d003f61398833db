import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { planCluster, writeNodeConfig } from '../../src/cli/local/layout.js';
import { freePorts, quorateJson, scratchFolder } from '../support/cli.js';
import { TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { startLoad } from './load.js';

/** Passes a port on to another, as a container's port mapping does. */
async function mapPort(outside: number, inside: number) {
  const mapping = { inside, connections: 0 };
  const server = createServer({ noDelay: true }, (socket) => {
    mapping.connections++;
    const onward = connect({ host: '127.0.0.1', port: mapping.inside, noDelay: true });
    pipeline(socket, onward, socket, () => socket.destroy());
  });
  await once(server.listen(outside, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return mapping;
}

test('R08: nodes named by host and reached through mapped ports rejoin from new addresses', async () => {
  const basePort = await freePorts();
  const nodes = planCluster({ dir: scratchFolder(), nodes: 3, basePort });
  const cluster = new TestCluster();
  onTestFinished(() => cluster.stop());
  const named = (offset: number) => `localhost:${basePort + offset}`;
  const local = (offset: number) => `127.0.0.1:${basePort + offset}`;

  const clientMaps = await Promise.all(
    nodes.map((_, at) => mapPort(basePort + 10 + at, basePort + at)),
  );
  const peerMaps = await Promise.all(
    nodes.map((_, at) => mapPort(basePort + 30 + at, basePort + 20 + at)),
  );
  const founders = nodes.map(({ id }, at) => `${id}=${named(30 + at)}`);
  nodes.forEach((node, at) => writeNodeConfig(node, { founders, advertise: named(10 + at) }));
  await cluster.start(nodes);

  const load = await startLoad(named(10));
  const addresses = () => load.client.cluster?.nodes.map(({ address }) => address);
  await eventually(() => expect(addresses()).toEqual([named(10), named(11), named(12)]));

  // The name stays and what is behind it moves, as when a pod is scheduled again.
  const [first, second, third] = nodes;
  await cluster.kill(first.id);
  await load.advance();
  const behind = { ...first, address: local(5), peerAddress: local(25) };
  writeNodeConfig(behind, { founders, advertise: named(10) });
  [clientMaps[0].inside, peerMaps[0].inside] = [basePort + 5, basePort + 25];
  await cluster.launch(behind);
  await cluster.caughtUp(first.id);

  // The advertised addresses themselves change, and the node tells the cluster.
  await cluster.kill(second.id);
  const moved = { ...second, address: local(6), peerAddress: local(26) };
  writeNodeConfig(moved, { founders, advertise: named(6), peerAdvertise: named(26) });
  await cluster.launch(moved);
  await eventually(() => expect(addresses()).toEqual([named(10), named(6), named(12)]));
  const { members } = await quorateJson(['member', 'list', '--endpoints', named(12)]);
  expect(members[1]).toMatchObject({ id: second.id, peerAddress: named(26), role: 'voter' });

  // The two that moved are a majority by themselves.
  await cluster.kill(third.id);
  await load.audit();
  expect(peerMaps.every(({ connections }) => connections > 0)).toBe(true);
});
