/** The checks of cluster/ that need more than Node: `npm run test:deploy`. */
import { spawnSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { clientOf } from '../client/support.js';
import { scratchFolder } from '../support/cli.js';
import { DEPLOYMENTS, read } from './deployments.js';
import { type Secrets, setUpMachines } from './machines.js';

const PATH = resolve('node_modules/.cache/validators/bin') + delimiter + process.env.PATH;

/** Expects the command to succeed, and gives all that it printed. */
function sh(command: string, cwd = '.'): string {
  const env = { ...process.env, PATH };
  const { status, stdout, stderr } = spawnSync(command, {
    shell: true,
    cwd,
    env,
    encoding: 'utf8',
  });
  expect(status, stdout + stderr).toBe(0);
  return stdout + stderr;
}

function makeSecrets(folder: string): Secrets {
  sh(`cluster/make-secrets.sh '${folder}' n1 '*.nodes.quorate.svc' 192.0.2.1 ::1`);
  const contents = (name) => [name, readFileSync(join(folder, 'node', name), 'utf8')];
  return Object.fromEntries(readdirSync(join(folder, 'node')).map(contents));
}

test.for([
  'hadolint cluster/Dockerfile',
  'check-jsonschema --builtin-schema vendor.compose-spec cluster/compose/compose.yaml',
  'kubernetes-validate --strict cluster/kubernetes/quorate.yaml',
  'promtool check config --syntax-only cluster/prometheus/prometheus.yaml',
  'promtool check rules cluster/prometheus/alerts.yaml',
  'promtool test rules test/deploy/alerts.promtool.yaml',
])('%s', (command) => {
  expect(sh(command)).not.toMatch(/warn/i);
});

test('systemd-analyze verify', () => {
  // It reports a misspelt setting, and succeeds all the same.
  expect(sh('systemd-analyze verify cluster/systemd/quorate.service')).not.toContain('quorate');
});

test('make-secrets.sh renews certificates, and keeps the tokens and the authorities', () => {
  const folder = scratchFolder();
  const [first, second] = [makeSecrets(folder), makeSecrets(folder)];
  const changed = Object.keys(first).filter((name) => first[name] !== second[name]);
  expect(changed.sort()).toEqual(['peer.crt', 'peer.key', 'tls.crt', 'tls.key']);
  const peer = new X509Certificate(second['peer.crt']);
  expect(peer.verify(new X509Certificate(first['peer-ca.crt']).publicKey)).toBe(true);
  expect(peer.checkHost(DEPLOYMENTS.kubernetes()[0].host)).toBeDefined();
});

test('make-secrets.sh says when it renews nothing, and never replaces an authority', () => {
  const folder = scratchFolder();
  const command = `cluster/make-secrets.sh '${folder}' n1`;
  expect(sh(command)).toContain('Made new tokens and authorities');
  expect(sh(command)).toContain('Renewed');
  const certificates = () => sh('cat node/*.crt', folder);
  const before = certificates();
  rmSync(join(folder, 'peer-ca.key'));
  expect(sh(`! ${command}`)).toMatch(/Cannot renew without .*peer-ca.key/);
  expect(certificates()).toBe(before);
});

test("the Dockerfile's build gives a program that serves with what make-secrets.sh makes", async () => {
  const [build, image] = [scratchFolder(), scratchFolder()];
  const ignore = readFileSync('.dockerignore', 'utf8');
  const leftOut = ignore.match(/^\w.*/gm);
  for (const path of ignore.match(/(?<=^!).*/gm)) {
    cpSync(path, join(build, path), { recursive: true, filter: (from) => !leftOut.includes(from) });
  }
  const dockerfile = read('Dockerfile').replaceAll('\\\n', '');
  sh(dockerfile.match(/^RUN (.*)/m)[1], build);
  for (const [, from, to] of dockerfile.matchAll(
    /^COPY --from=build \/opt\/quorate\/(\S+) (\S+)/gm,
  )) {
    cpSync(join(build, from), join(image, to), { recursive: true });
  }
  expect(existsSync(join(image, 'node_modules/vitest'))).toBe(false);

  const program = join(image, dockerfile.match(/ln -s \/opt\/quorate\/(\S+)/)[1]);
  const secrets = makeSecrets(scratchFolder());
  const machines = await setUpMachines(DEPLOYMENTS.compose(), secrets, program);
  await Promise.all(machines.map(({ start }) => start().prints(/leads/)));
  const token = secrets['client.token'].trim();
  const tc = await clientOf(machines[0].address, { token, tls: { ca: secrets['ca.crt'] } });
  expect(await tc.transaction(() => 'done')).toBe('done');
});
