import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { connect } from '../../src/client/index.js';
import { clientOf, failure } from '../client/support.js';
import { createAuthority } from '../support/certificates.js';
import { expectRefusal } from '../support/cli.js';
import { eventually } from '../support/eventually.js';
import { DEPLOYMENTS, read } from './deployments.js';
import { type Secrets, setUpMachines } from './machines.js';

const RULES = parse(read('prometheus/alerts.yaml')).groups.flatMap(({ rules }) => rules);

let secrets: Secrets;
let asService;
beforeAll(async () => {
  const [forClients, forPeers] = await Promise.all(
    ['clients', 'peers'].map((name) => createAuthority(name)),
  );
  const [tls, peer] = await Promise.all(
    [forClients, forPeers].map((ca) => ca.issue(['127.0.0.1'])),
  );
  secrets = {
    'client.token': randomUUID(),
    'admin.token': randomUUID(),
    'ca.crt': forClients.cert,
    'tls.crt': tls.cert,
    'tls.key': tls.key,
    'peer-ca.crt': forPeers.cert,
    'peer.crt': peer.cert,
    'peer.key': peer.key,
  };
  asService = { token: secrets['client.token'], tls: { ca: secrets['ca.crt'] } };
});

async function deploy(platform: keyof typeof DEPLOYMENTS) {
  const machines = await setUpMachines(DEPLOYMENTS[platform](), secrets);
  const processes = machines.map((machine) => machine.start());
  await Promise.all(processes.map((node) => node.prints(/"Listening"/)));
  await Promise.all(machines.map(untilReady));
  return { machines, processes };
}

function untilReady({ get }) {
  return eventually(async () => (await get('https://localhost:8231/readyz')).status === 200);
}

test.for(['compose', 'kubernetes'] as const)(
  '%s: the nodes found a cluster, pass their probes, and can be asked from inside',
  async (platform) => {
    const { machines } = await deploy(platform);
    const tc = await clientOf(machines[0].address, asService);
    expect(await tc.transaction(() => 'done')).toBe('done');
    for (const { config, host, volume, move, probes, exec, get } of machines) {
      expect(config.address).toBe(`${host}:8191`);
      expect(config.dataDir).toContain(`${move(volume)}/`);
      for (const probe of probes) {
        if (Array.isArray(probe)) expect(await exec(probe).finished).toMatchObject({ code: 0 });
        else expect((await get(probe)).status).toBe(200);
      }
    }
    const { stdout, stderr } = await machines[1].exec(['quorate', 'status']).finished;
    expect(stdout.match(/ (leader|follower) /g), stderr).toHaveLength(3);
  },
);

test('systemd, O04: a call without a token is refused, and one with it outlasts a restart of every node', async () => {
  const { machines, processes } = await deploy('systemd');
  const [{ address, exec, get, secretsFolder }] = machines;
  const { tls } = asService;
  await failure(connect(address, { tls }), 'UNAUTHENTICATED');
  const listed = exec([
    'quorate',
    'tx',
    'list',
    '--endpoints',
    'localhost:8191',
    '--tls-ca',
    `${secretsFolder}/ca.crt`,
  ]);
  expectRefusal(await listed.finished, /token/);
  expect((await get('https://localhost:8231/metrics')).status).toBe(401);

  const tc = await clientOf(address, asService);
  const tx = await tc.begin();
  for (const [position, machine] of machines.entries()) {
    expect((await processes[position].stop('SIGTERM')).code).toBe(0);
    await machine.start().prints(/"Listening"/);
    await untilReady(machine);
  }
  await tx.commit();
  expect(await tc.status(tx.xid)).toBe('committed');
});

test('the alerts name only metrics that nodes serve to the scrape job, and sections of the runbook', async () => {
  const { machines } = await deploy('systemd');
  const [{ scheme, static_configs, authorization }] = parse(
    read('prometheus/prometheus.yaml'),
  ).scrape_configs;
  const token = secrets[authorization.credentials_file.replace('secrets/', '')];
  const pages = await Promise.all(
    static_configs[0].targets.map((target) =>
      machines[0].get(`${scheme}://${target}/metrics`, token),
    ),
  );
  const samples = pages.map(({ body }) => body).join('');
  const runbook = readFileSync(new URL('../../docs/operations.md', import.meta.url), 'utf8');
  const sections = runbook
    .toLowerCase()
    .replaceAll(' ', '-')
    .match(/(?<=^##-).*/gm);

  for (const { expr, annotations } of RULES) {
    for (const name of expr.match(/\bquorate_\w+/g) ?? []) {
      expect(samples).toMatch(new RegExp(`^${name}[ {]`, 'm'));
    }
    for (const [, kind] of expr.matchAll(/"of", "(\w+)"/g)) {
      expect(samples).toContain(`quorate_limit{of="${kind}"}`);
    }
    expect(sections).toContain(annotations.runbook);
  }
});
