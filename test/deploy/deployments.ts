/** What the files in cluster/ tell each platform to run, read from those very files. */
import { readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { parse, parseAllDocuments } from 'yaml';

export interface DeployedNode {
  /** The name by which other machines reach it. */
  readonly host: string;
  readonly command: string[];
  readonly env: Record<string, string>;
  /** The files that the platform puts in place, by path. */
  readonly files: Record<string, string>;
  readonly secretsFolder: string;
  /** The one folder that it may write to, and that outlasts it. */
  readonly volume: string;
  /** What the platform asks to learn of its health: URLs, or a command. */
  readonly probes: (string | string[])[];
}

export const read = (path: string) =>
  readFileSync(new URL(`../../cluster/${path}`, import.meta.url), 'utf8');

const instruction = (name: string): string[] =>
  JSON.parse(read('Dockerfile').match(new RegExp(`^${name} (.*)`, 'm'))[1]);

function systemd(): DeployedNode[] {
  const setting = (name) => read('systemd/quorate.service').match(`\n${name}=(.*)`)[1];
  return ['n1', 'n2', 'n3'].map((id) => {
    const config = read(`systemd/${id}.yaml`);
    const [, path, host] = config.match(/^# (\S+) on (\S+)/);
    const [, name, value] = setting('Environment').match(/(\w+)=(.*)/);
    return {
      host,
      command: setting('ExecStart').split(' '),
      env: { [name]: value },
      files: { [path]: config },
      secretsFolder: posix.join(path, '../secrets'),
      volume: `/var/lib/${setting('StateDirectory')}`,
      probes: [],
    };
  });
}

function compose(): DeployedNode[] {
  const { services } = parse(read('compose/compose.yaml'), { merge: true });
  return Object.keys(services).map((host) => {
    const { command = instruction('CMD'), environment, volumes, healthcheck } = services[host];
    const mounts = Object.fromEntries(volumes.map((volume) => volume.split(':')));
    return {
      host,
      command: [...instruction('ENTRYPOINT'), ...command],
      env: environment,
      files: { [mounts['./node.yaml']]: read('compose/node.yaml') },
      secretsFolder: mounts['./secrets/node'],
      volume: mounts[host],
      probes: [healthcheck.test.slice(1)],
    };
  });
}

function kubernetes(): DeployedNode[] {
  const objects = parseAllDocuments(read('kubernetes/quorate.yaml')).map((one) => one.toJS());
  const find = (kind, name) => objects.find((o) => o.kind === kind && o.metadata.name === name);
  const { metadata, spec } = find('StatefulSet', 'quorate');
  const { containers, volumes } = spec.template.spec;
  const [{ args = instruction('CMD'), env, ports, volumeMounts, ...container }] = containers;
  const mountOf = ({ name }) => volumeMounts.find((mount) => mount.name === name).mountPath;
  const config = volumes.find((volume) => volume.configMap);
  const files = Object.entries<string>(find('ConfigMap', config.configMap.name).data);
  const domain = `${find('Service', spec.serviceName).metadata.name}.${metadata.namespace}.svc`;
  const urlOf = ({ httpGet: { scheme, port, path } }) =>
    `${scheme}://localhost:${ports.find(({ name }) => name === port).containerPort}${path}`;

  return Array.from({ length: spec.replicas }, (_, ordinal) => {
    const pod = { 'metadata.name': `${metadata.name}-${ordinal}` };
    const valueOf = ({ value, valueFrom }) => value ?? pod[valueFrom.fieldRef.fieldPath];
    return {
      host: `${pod['metadata.name']}.${domain}`,
      command: [...instruction('ENTRYPOINT'), ...args],
      env: Object.fromEntries(env.map((variable) => [variable.name, valueOf(variable)])),
      files: Object.fromEntries(files.map(([name, text]) => [`${mountOf(config)}/${name}`, text])),
      secretsFolder: mountOf(volumes.find((volume) => volume.secret)),
      volume: mountOf(spec.volumeClaimTemplates[0].metadata),
      probes: ['startup', 'liveness', 'readiness'].map((kind) => urlOf(container[`${kind}Probe`])),
    };
  });
}

export const DEPLOYMENTS = { systemd, compose, kubernetes };
