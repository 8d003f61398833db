import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { firstTakenPort } from '../../src/cli/local/ports.js';
import { connect } from '../../src/client/index.js';
import { callAdmin } from '../../src/server/admin/admin-client.js';
import { failure } from '../client/support.js';
import { expectRefusal, freePorts, launch, quorate, scratchFolder } from '../support/cli.js';
import { eventually } from '../support/eventually.js';
import { client, credentials, PEER_PORT_PATHS, statusesOf } from './support.js';

const token = 'one-for-both-Hs62';

async function up(...args: (string | number)[]) {
  const command = launch(['cluster', 'up', '--json', ...args]);
  onTestFinished(async () => void (await command.stop('SIGTERM')));
  const { nodes } = JSON.parse(await command.prints(/"nodes".*\n/));
  return { nodes, stop: () => command.stop('SIGTERM') };
}

test('cluster up --token leaves no port open to a caller without it', async () => {
  const [dir, basePort] = [scratchFolder(), await freePorts()];
  const cluster = await up('--dir', dir, '--base-port', basePort, '--nodes', 2, '--token', token);

  // One of the two forwards.
  for (const { address, http, seata } of cluster.nodes) {
    await (await client(address, { token, discover: false })).transaction(() => {});
    const { members } = await callAdmin(address, 'listMembers', {}, 30_000, credentials({ token }));
    expect(members).toHaveLength(2);
    await failure(connect(address, { connectTimeoutMs: 30_000 }), 'UNAUTHENTICATED');
    expect(seata).toBeNull();
    expect((await fetch(`http://${http}/metadata/v1/cluster`)).status).toBe(404);
  }
  expect(await firstTakenPort([basePort + 60, basePort + 61])).toBeUndefined();
  const peerPort = `127.0.0.1:${basePort + 20}`;
  expect(await statusesOf(peerPort, PEER_PORT_PATHS, {})).toEqual(['UNAUTHENTICATED']);
  expect(await statusesOf(peerPort, PEER_PORT_PATHS, { token })).toEqual(['PERMISSION_DENIED']);

  const { stdout, stderr } = await cluster.stop();
  expect(stdout + stderr + readFileSync(join(dir, 'n1.yaml'), 'utf8')).not.toContain(token);
  for (const file of ['tokens', 'peer-tokens']) {
    expect(statSync(join(dir, file)).mode & 0o077).toBe(0);
  }
});

test('a folder keeps its token, and has a Seata port with it only when asked', async () => {
  const dir = scratchFolder();
  const open = await up('--dir', dir, '--base-port', await freePorts(), '--nodes', 1);
  await open.stop();
  const closed = await up('--dir', dir, '--token', token);
  expect(closed.nodes[0].seata).toBeNull();
  await closed.stop();

  const guarded = await up('--dir', dir, '--seata-insecure');
  const [{ address, seata }] = guarded.nodes;
  expect(seata).toBe(open.nodes[0].seata);
  // The port is listed once the node has had its new address recorded in the log.
  await eventually(async () => {
    const listing = await (await fetch(`http://${seata}/metadata/v1/cluster`)).json();
    expect(listing.nodes[0].control).toEqual(listing.nodes[0].transaction);
  });
  await failure(connect(address, { connectTimeoutMs: 30_000 }), 'UNAUTHENTICATED');
  await client(address, { token });
  expect((await guarded.stop()).stderr).toContain('The Seata port takes no token');
});

test.for(['', 'two words'])('the token "%s" is refused without being shown', async (bad) => {
  const place = ['--dir', scratchFolder(), '--base-port', await freePorts()];
  const refusal = await quorate(['cluster', 'up', ...place, '--token', bad]);
  expectRefusal(refusal, '--token', 'no space');
  expect(refusal.stderr).not.toContain('two words');
});
