// Listening beyond loopback. The node binds this machine's wildcard address, and is reached on loopback.
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { get } from 'node:https';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { flagOf } from '../../src/server/config/settings.js';
import { expectRefusal, freePorts, launch, quorate, scratchFolder } from '../support/cli.js';
import { ADMIN, CLIENT, client, createSecrets, statusOf } from './support.js';

const { settings, tls } = await createSecrets();

async function httpsStatus(port: number, path: string, token?: string) {
  const headers = token === undefined ? {} : { authorization: `Bearer ${token}` };
  const request = get({ host: '127.0.0.1', port, path, headers, agent: false, ...tls });
  const [response] = await once(request, 'response');
  return response.resume().statusCode;
}

test('a node listens beyond loopback only with credentials', async () => {
  const [port, dataDir] = [await freePorts(), join(scratchFolder(), 'data')];
  const serve = (files: object) => [
    ...['serve', '--id', 'n1', '--data-dir', dataDir, '--listen', `0.0.0.0:${port}`],
    ...['--founders', `n1=127.0.0.1:${port + 20}`],
    ...Object.entries(files).flatMap(([name, path]) => [flagOf(name), path]),
  ];
  const [bare, mismatched] = await Promise.all([
    quorate(serve({}), { env: { QUORATE_TOKEN: CLIENT } }),
    quorate(serve({ ...settings, tlsKey: settings.peerKey })),
  ]);
  expectRefusal(bare, 'not a loopback address', 'clientTokenFile', '--insecure');
  expectRefusal(mismatched, 'tlsKey', 'does not belong');
  expect(existsSync(dataDir)).toBe(false);

  const node = launch(serve(settings));
  await node.prints(/n1 leads/);
  await (await client(`127.0.0.1:${port}`, { token: CLIENT, tls })).transaction(() => {});
  expect(node.output.stderr).not.toContain('"warn"');

  const paths = ['/healthz', '/', '/metrics', '/api/cluster', '/metadata/v1/cluster'];
  const statuses = (token?: string) =>
    Promise.all(paths.map((path) => httpsStatus(port + 40, path, token)));
  expect(await statuses()).toEqual([200, 200, 401, 401, 404]);
  expect(await statuses(CLIENT)).toEqual([200, 200, 200, 403, 404]);
  expect(await statuses(ADMIN)).toEqual([200, 200, 200, 200, 404]);

  const checkHealth = (bytes: number) =>
    statusOf(`127.0.0.1:${port}`, '/grpc.health.v1.Health/Check', { tls }, Buffer.alloc(bytes));
  expect(await checkHealth(100_000)).toBe('RESOURCE_EXHAUSTED');
  expect(await checkHealth(0)).toBe('OK');

  await expect(fetch(`http://127.0.0.1:${port + 40}/healthz`)).rejects.toThrow('fetch failed');
  await node.prints(/the other side does not use TLS/);
});
