import { X509Certificate } from 'node:crypto';
import { expect, test } from 'vitest';
import { ADMIN, CLIENT, createSecrets, statusOf } from '../security/support.js';
import { startCluster } from '../support/cluster.js';

const { settings, read } = await createSecrets();
const withoutTls = { ...settings, tlsCert: undefined, tlsKey: undefined };

test('probes need no token, metrics and reflection any, and what the console shows an admin token', async () => {
  const cluster = await startCluster({
    nodes: 1,
    settings: { ...withoutTls, seataListen: undefined },
  });
  const [{ address, httpAddress }] = cluster.nodes;
  const forEachCaller = (call) => Promise.all([undefined, CLIENT, ADMIN].map(call));
  const http = (path, method = 'GET') =>
    forEachCaller(async (token) => {
      const headers = token && { authorization: `Bearer ${token}` };
      return (await fetch(`http://${httpAddress}${path}`, { method, headers })).status;
    });
  const grpc = (path) => forEachCaller((token) => statusOf(address, path, { token }));

  for (const path of ['/', '/healthz', '/readyz'])
    expect(await http(path)).toEqual([200, 200, 200]);
  expect(await http('/metrics')).toEqual([401, 200, 200]);
  const headers = { authorization: `Bearer ${CLIENT}` };
  const metrics = await (await fetch(`http://${httpAddress}/metrics`, { headers })).text();
  const expiryOf = (file) => Date.parse(new X509Certificate(read(file)).validTo) / 1000;
  expect(metrics.match(/^quorate_certificate.*/gm)).toEqual([
    `quorate_certificate_expiry_time_seconds{of="peerCert"} ${expiryOf('peer.crt')}`,
    `quorate_certificate_expiry_time_seconds{of="peerCa"} ${expiryOf('peer-ca.crt')}`,
  ]);
  for (const report of ['cluster', 'activity', 'transactions']) {
    expect(await http(`/api/${report}`)).toEqual([401, 403, 200]);
  }
  expect(await http('/api/transaction')).toEqual([401, 403, 404]);
  expect(await http('/api/operate', 'POST')).toEqual([401, 403, 415]);
  expect(await grpc('/grpc.health.v1.Health/Check')).toEqual(['OK', 'OK', 'OK']);
  const reflection = '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo';
  expect(await grpc(reflection)).toEqual(['UNAUTHENTICATED', 'OK', 'OK']);
});
