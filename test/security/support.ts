import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Client, Metadata, status, type ServiceError } from '@grpc/grpc-js';
import { afterAll, onTestFinished } from 'vitest';
import { toCredentialSource, type CredentialOptions } from '../../src/client/credentials.js';
import { connect, type ConnectOptions } from '../../src/client/index.js';
import { Credentials } from '../../src/protocol/credentials.js';
import { AdminServiceService } from '../../src/server/admin/wire.js';
import { BackupServiceService } from '../../src/server/backup/wire.js';
import { PeerServiceService } from '../../src/server/peers/wire.js';
import { createAuthority } from '../support/certificates.js';

export const CLIENT = 'services-Zq81';
export const ADMIN = 'operators-Xk47';

const pathsOf = (service: object): string[] => Object.values(service).map(({ path }) => path);
export const ADMIN_PATHS = [AdminServiceService, BackupServiceService].flatMap(pathsOf);
export const PEER_PORT_PATHS = [...ADMIN_PATHS, ...pathsOf(PeerServiceService)];

/** Files for a node with tokens, TLS and mutual TLS. They last as long as the test file. */
export async function createSecrets() {
  const dir = mkdtempSync(join(tmpdir(), 'quorate-secrets-'));
  afterAll(() => rmSync(dir, { recursive: true, force: true }));
  const write = (name: string, text: string | Buffer) => {
    writeFileSync(join(dir, name), text);
    return join(dir, name);
  };
  const read = (name: string) => readFileSync(join(dir, name), 'utf8');
  const [authority, peerAuthority] = await Promise.all(['services', 'peers'].map(createAuthority));
  const own = await authority.issue(['127.0.0.1', 'tc.test']);
  const peer = await peerAuthority.issue(['127.0.0.1']);
  const settings = {
    clientTokenFile: write('client-tokens', `${CLIENT}\n`),
    adminTokenFile: write('admin-tokens', `${ADMIN}\n`),
    tlsCert: write('tls.crt', own.cert),
    tlsKey: write('tls.key', own.key),
    peerCert: write('peer.crt', peer.cert),
    peerKey: write('peer.key', peer.key),
    peerCa: write('peer-ca.crt', peerAuthority.cert),
  };
  const caFile = write('ca.crt', authority.cert);
  return { write, read, settings, authority, peerAuthority, caFile, tls: { ca: authority.cert } };
}

export const credentials = (options: CredentialOptions) =>
  new Credentials(toCredentialSource(options));

/** Calls a method with one message, and gives the name of the status that it ends with. */
export function statusOf(
  address: string,
  path: string,
  options: CredentialOptions,
  message = Buffer.alloc(0),
) {
  const client = new Client(address, credentials(options), { 'grpc.enable_http_proxy': 0 });
  const same = (bytes: Buffer) => bytes;
  return new Promise<string>((resolve) => {
    const call = client.makeBidiStreamRequest(path, same, same, new Metadata());
    call.on('error', () => {}).resume();
    call.on('status', ({ code }: ServiceError) => resolve(status[code]));
    call.end(message);
  }).finally(() => client.close());
}

/** The distinct statuses that the methods end with. */
export async function statusesOf(address: string, paths: string[], options: CredentialOptions) {
  return [...new Set(await Promise.all(paths.map((path) => statusOf(address, path, options))))];
}

/** A client that lasts as long as the test. */
export async function client(endpoints: string | string[], options: ConnectOptions = {}) {
  const tc = await connect(endpoints, { connectTimeoutMs: 30_000, ...options });
  onTestFinished(() => tc.close());
  return tc;
}
