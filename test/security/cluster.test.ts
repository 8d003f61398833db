// Three nodes with tokens, TLS and mutual TLS. Later tests replace the credentials of earlier ones.
import { once } from 'node:events';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { CoordinatorServiceService } from '../../src/protocol/wire.js';
import { callAdmin } from '../../src/server/admin/admin-client.js';
import { parseAddress } from '../../src/server/config/values.js';
import { failure } from '../client/support.js';
import { createAuthority } from '../support/certificates.js';
import { expectRefusal, quorate, quorateJson, scratchFolder } from '../support/cli.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import {
  ADMIN,
  ADMIN_PATHS,
  CLIENT,
  client,
  createSecrets,
  credentials,
  PEER_PORT_PATHS,
  statusesOf,
  statusOf,
} from './support.js';

const secrets = await createSecrets();
const { tls, caFile } = secrets;
const IDENTIFY = '/quorate.v1.PeerService/Identify';
let cluster: TestCluster;
let follower: TestCluster['nodes'][number];

beforeAll(async () => {
  const settings = { ...secrets.settings, seataListen: undefined, logLevel: 'debug' };
  cluster = await startCluster({ settings });
  [follower] = await cluster.followers();
});

const timesLogged = (id: string, text: string) => cluster.log(id).split(text).length - 1;

/** Changes files, and waits until every node has logged `text` once more. */
async function change(files: Record<string, string>, text: string) {
  const before = cluster.nodes.map(({ id }) => timesLogged(id, text));
  for (const [name, content] of Object.entries(files)) secrets.write(name, content);
  await eventually(() => cluster.nodes.every(({ id }, at) => timesLogged(id, text) > before[at]));
}

describe('tokens', () => {
  test('a client token commits through a follower, with phase two', async () => {
    const tc = await client(follower.address, { token: `${CLIENT}\n`, tls, discover: false });
    const committed: string[] = [];
    const seats = await tc.resource('seats', {
      commit: ({ xid }) => void committed.push(xid),
      rollback() {},
    });
    const tx = await tc.begin();
    await seats.register(tx.xid, { locks: ['12A'] });
    await tx.commit();
    expect(await tc.waitFor(tx.xid)).toBe('committed');
    expect(committed).toEqual([tx.xid]);
  });

  test.for([
    ['no token', undefined, 'requires a token'],
    ['a token that is nearly right', CLIENT.slice(0, -1), 'does not know the token'],
    ['an admin token', ADMIN, 'does not have the client right'],
    ['a function that fails', () => Promise.reject(new Error('vault is sealed')), 'is sealed'],
    ['a function that gives no token', () => `${CLIENT} x`, 'A token must be'],
  ] as const)('connect with %s fails without waiting for its timeout', async ([, token, cause]) => {
    const connecting = connect(cluster.endpoints, { token, tls, connectTimeoutMs: 3_600_000 });
    const { message } = await failure(connecting, 'UNAUTHENTICATED');
    expect(message).toContain(cause);
    expect(message).not.toContain(CLIENT.slice(0, -1));
  });

  test('every method needs its own right, on a follower too', async () => {
    const forClients = Object.values(CoordinatorServiceService).map(({ path }) => path);
    const ask = (paths: string[], token?: string) =>
      statusesOf(follower.address, paths, { token, tls });
    expect(await ask([...forClients, ...ADMIN_PATHS])).toEqual(['UNAUTHENTICATED']);
    expect(await ask(ADMIN_PATHS, CLIENT)).toEqual(['PERMISSION_DENIED']);
    expect(await ask(forClients, ADMIN)).toEqual(['PERMISSION_DENIED']);
    expect(await statusOf(follower.address, IDENTIFY, { token: ADMIN, tls })).toBe('UNIMPLEMENTED');
  });

  test('commands work through a follower, with flags or variables', async () => {
    const at = ['--endpoints', follower.address];
    const env = { QUORATE_TOKEN: ADMIN, QUORATE_TLS_CA: caFile };
    const fromFile = ['--token-file', secrets.settings.adminTokenFile, '--tls-ca', caFile];
    const [status, members, backup, refused, untrusting, plain] = await Promise.all([
      quorateJson(['status', ...at], { env }),
      quorateJson(['member', 'list', ...at, ...fromFile], { env: { QUORATE_TOKEN: 'stale' } }),
      quorateJson(['backup', join(scratchFolder(), 'b'), ...at, '--tls-server-name', 'tc.test'], {
        env,
      }),
      quorate(['tx', 'list', ...at, '--token', CLIENT], { env }),
      quorate(['locks', ...at, '--tls', '--token', ADMIN]),
      quorate(['locks', ...at, '--token', ADMIN], { env: { QUORATE_TLS: 'false' } }),
    ]);
    expect(status.nodes.map(({ role }) => role).sort()).toEqual(['follower', 'follower', 'leader']);
    expect(members.members).toHaveLength(3);
    expect(backup.clusterId).toBe(status.clusterId);
    expectRefusal(refused, 'UNAUTHENTICATED', 'does not have the admin right');
    expectRefusal(untrusting, 'TLS failed', 'certificate', '--tls-ca');
    expectRefusal(plain, 'expects TLS', '--tls');
  });
});

describe('TLS', () => {
  test('a client sends nothing to a node that it cannot verify', async () => {
    const stranger = await createAuthority('stranger');
    const cause = async (options: object) => {
      const connecting = connect(follower.address, { token: CLIENT, ...options });
      return (await failure(connecting, 'UNAVAILABLE')).message;
    };
    const [plain, unknown, misnamed] = await Promise.all([
      cause({}),
      cause({ tls: { ca: stranger.cert } }),
      cause({ tls: { ...tls, servername: 'other.test' } }),
    ]);
    expect(plain).toContain('expects TLS');
    expect(unknown).toMatch(/TLS failed: .*certificate/);
    expect(misnamed).toContain("other.test. is not in the cert's altnames");
  });

  test('only a certificate from the peers’ authority opens the peer port', async () => {
    const ca = secrets.peerAuthority.cert;
    const ask = (paths: string[], own: object) =>
      statusesOf(follower.peerAddress, paths, { token: ADMIN, tls: { ca, ...own } });
    const forServices = await secrets.authority.issue(['127.0.0.1']);
    const expired = await secrets.peerAuthority.issue(['127.0.0.1'], -1);
    expect(await ask(PEER_PORT_PATHS, {})).toEqual(['UNAVAILABLE']);
    expect(await ask([IDENTIFY], forServices)).toEqual(['UNAVAILABLE']);
    expect(await ask([IDENTIFY], expired)).toEqual(['UNAVAILABLE']);
    expect(await statusOf(follower.peerAddress, IDENTIFY, { token: ADMIN })).toBe('UNAVAILABLE');
    expect(await ask([IDENTIFY], await secrets.peerAuthority.issue(['a.test']))).toEqual(['OK']);
    await eventually(() => expect(cluster.log(follower.id)).toContain('CERT_HAS_EXPIRED'));
  });
});

describe('rotation', () => {
  test('a revoked token loses its streams, and a client that has the next one carries on', async () => {
    let token = CLIENT;
    const patient = { tls, requestTimeoutMs: 3_600_000 };
    const moving = await client(cluster.endpoints, { token: () => token, ...patient });
    const stuck = await client(cluster.endpoints, { token: CLIENT, ...patient });
    const [kept, orphan] = [await moving.begin(), await stuck.begin()];

    await change({ 'client-tokens': `# since today\nnext\n${CLIENT}\n` }, 'Reloaded clientTok');
    token = 'next';
    expect(await stuck.status(orphan.xid)).toBe('active');
    const waiting = failure(stuck.waitFor(orphan.xid), 'UNAUTHENTICATED');
    await change({ 'client-tokens': 'next\n' }, 'Reloaded clientTok');

    await waiting;
    await failure(stuck.begin(), 'UNAUTHENTICATED');
    await kept.commit();
    expect(await moving.status(orphan.xid)).toBe('active');

    await change({ 'client-tokens': `${CLIENT}\n` }, 'Reloaded clientTok');
    await eventually(() => stuck.status(orphan.xid));
    await orphan.commit();
  });

  test('files that cannot be used are reported, and the old ones stay in force', async () => {
    const { cert } = await secrets.authority.issue(['127.0.0.1']);
    await Promise.all([
      change({ 'client-tokens': 'two words\n' }, 'Line 1 is no token'),
      change({ 'tls.crt': cert }, 'The key does not belong'),
    ]);
    await (await client(follower.address, { token: CLIENT, tls })).transaction(() => {});
  });

  test('certificates and both authorities are replaced under open connections', async () => {
    const tc = await client(follower.address, { token: CLIENT, tls, discover: false });
    const tx = await tc.begin();
    const [services, peers] = await Promise.all(['services 2', 'peers 2'].map(createAuthority));
    const [own, peer] = [await services.issue(['127.0.0.1'], 3), await peers.issue(['127.0.0.1'])];
    const oldCa = secrets.peerAuthority.cert;
    const oldPeer = await secrets.peerAuthority.issue(['127.0.0.1']);
    const lingering = connectTls({
      ...parseAddress(follower.peerAddress),
      ca: oldCa,
      ALPNProtocols: ['h2'],
      ...oldPeer,
    });
    onTestFinished(() => void lingering.destroy());
    await once(lingering.on('error', () => {}).resume(), 'secureConnect');

    await Promise.all([
      change({ 'tls.crt': own.cert, 'tls.key': own.key }, 'The certificate in tlsCert expires'),
      change({ 'peer-ca.crt': oldCa + peers.cert }, 'Reloaded peerCert'),
    ]);
    await change({ 'peer.crt': peer.cert, 'peer.key': peer.key }, 'Reloaded peerCert');
    expect(lingering.destroyed).toBe(false);
    await change({ 'peer-ca.crt': peers.cert }, 'Reloaded peerCert');

    await eventually(() => lingering.destroyed);
    const outdated = { tls: { ca: peers.cert, ...oldPeer } };
    expect(await statusOf(follower.peerAddress, IDENTIFY, outdated)).toBe('UNAVAILABLE');
    // This client trusts only the old authority, so it is still on its first connection.
    await tx.commit();
    const admin = credentials({ token: ADMIN, tls: { ca: services.cert } });
    const { members } = await callAdmin(follower.address, 'listMembers', {}, 30_000, admin);
    expect(members).toHaveLength(3);
    const https = connectTls({ ...parseAddress(follower.httpAddress), ca: services.cert });
    await once(https, 'secureConnect');
    https.destroy();
  });
});

test('refusals are logged, and no token or key is', () => {
  const log = cluster.log();
  expect(log).toContain('Refused a call. The node does not know the token.');
  const keyLine = secrets.read('peer.key').split('\n')[1];
  for (const secret of [CLIENT.slice(0, -1), ADMIN, 'two words', keyLine, 'DeprecationWarning']) {
    expect(log).not.toContain(secret);
  }
});
