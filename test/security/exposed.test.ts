// Listening beyond loopback. The node binds this machine's wildcard address, and is reached on loopback.
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { get } from 'node:https';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadConfig } from '../../src/server/config/load-config.js';
import { flagOf } from '../../src/server/config/settings.js';
import { HttpPort } from '../../src/server/http/http-port.js';
import { json } from '../../src/server/http/routes.js';
import { Security } from '../../src/server/security/security.js';
import { expectRefusal, freePorts, launch, quorate, scratchFolder } from '../support/cli.js';
import { ADMIN, CLIENT, client, createSecrets } from './support.js';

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
  expect(await httpsStatus(port + 40, '/metadata/v1/cluster')).toBe(404);
  expect(node.output.stderr).not.toContain('"warn"');
  await expect(fetch(`http://127.0.0.1:${port + 40}/healthz`)).rejects.toThrow('fetch failed');
  await node.prints(/the other side does not use TLS/);
});

test('each HTTP route lets in the tokens that it names', async () => {
  const log = { info() {}, warn() {} };
  const config = loadConfig({ flags: { id: 'n1', dataDir: 'data', join: true, ...settings } });
  const security = new Security(config.security, log);
  const kinds = ['public', 'any', 'client', 'admin'] as const;
  const routes = kinds.map((access) => [`GET /${access}`, { access, handle: () => json({}) }]);
  const http = new HttpPort(Object.fromEntries(routes), log, security);
  onTestFinished(() => [http, security].forEach((one) => one.close()));
  const port = await freePorts();
  await http.listen({ host: '127.0.0.1', port });

  const statuses = (token?: string) =>
    Promise.all(kinds.map((access) => httpsStatus(port, `/${access}`, token)));
  expect(await statuses()).toEqual([200, 401, 401, 401]);
  expect(await statuses('guess')).toEqual([200, 401, 401, 401]);
  expect(await statuses(CLIENT)).toEqual([200, 200, 200, 403]);
  expect(await statuses(ADMIN)).toEqual([200, 200, 403, 200]);
});
