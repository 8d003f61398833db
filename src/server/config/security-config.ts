/** Which credentials a node has, and whether they are enough for where it listens. */
import type { Settings } from './schema.js';
import type { CREDENTIAL_FILES } from './settings.js';
import { formatAddress, isLoopback, type Address } from './values.js';

type FileName = keyof typeof CREDENTIAL_FILES;
type Files<Name extends FileName> = Readonly<Record<Name, string>> | undefined;

/** Absolute paths. */
export interface CredentialFiles {
  readonly tokens: Files<'clientTokenFile' | 'adminTokenFile'>;
  readonly tls: Files<'tlsCert' | 'tlsKey'>;
  readonly peerTls: Files<'peerCert' | 'peerKey' | 'peerCa'>;
  readonly peerTokenFile: string | undefined;
}

export interface SecurityConfig extends CredentialFiles {
  /** What the node was allowed to leave open. It says so at each start. */
  readonly warnings: readonly string[];
}

type Ports = Record<'listen' | 'peerListen' | 'httpListen', Address> &
  Record<'seataListen', Address | undefined>;

const inWords = (names: readonly string[]): string => new Intl.ListFormat('en-GB').format(names);

function allOrNone<Name extends FileName>(settings: Settings, ...names: Name[]): Files<Name> {
  const absent = names.filter((name) => settings[name] === undefined);
  if (absent.length === names.length) return undefined;
  if (absent.length > 0) throw new Error(`${inWords(names)} go together. Set ${inWords(absent)}.`);
  return Object.fromEntries(names.map((name) => [name, settings[name]])) as Files<Name>;
}

/** Tokens on two ports are worth nothing if a third lets anyone do the same. */
function checkSideDoors(security: CredentialFiles, settings: Settings): void {
  if (!security.tokens) return;
  if (settings.seataListen && !settings.seataInsecure) {
    throw new Error(
      "The node requires tokens, but Seata's clients have none: whoever reaches seataListen " +
        'could begin and end transactions. Remove seataListen, or set seataInsecure to accept that.',
    );
  }
  if (!security.peerTls && security.peerTokenFile === undefined) {
    throw new Error(
      'The node requires tokens, but its peer port would let anyone in. ' +
        'Set peerCert, peerKey and peerCa, or peerTokenFile.',
    );
  }
}

/** The ports that others can reach, with the settings that would protect each. */
function exposedPorts(
  { tokens, tls, peerTls }: CredentialFiles,
  ports: Ports,
): { name: keyof Ports; where: string; lacking: readonly string[] }[] {
  const forClients = [
    ...(tokens ? [] : ['clientTokenFile', 'adminTokenFile']),
    ...(tls ? [] : ['tlsCert', 'tlsKey']),
  ];
  const needs = [
    ['listen', forClients],
    ['httpListen', forClients],
    ['peerListen', peerTls ? [] : ['peerCert', 'peerKey', 'peerCa']],
    ['seataListen', ['seataInsecure']],
  ] as const;
  return needs.flatMap(([name, lacking]) => {
    const address = ports[name];
    if (!address || isLoopback(address.host) || lacking.length === 0) return [];
    return [{ name, where: formatAddress(address), lacking }];
  });
}

export function securityOf(settings: Settings, ports: Ports): SecurityConfig {
  const security = {
    tokens: allOrNone(settings, 'clientTokenFile', 'adminTokenFile'),
    tls: allOrNone(settings, 'tlsCert', 'tlsKey'),
    peerTls: allOrNone(settings, 'peerCert', 'peerKey', 'peerCa'),
    peerTokenFile: settings.peerTokenFile,
  };
  const exposed = exposedPorts(security, ports);
  const refused = exposed.find(({ name }) => name !== 'seataListen' || !settings.seataInsecure);
  if (refused && !settings.insecure) {
    throw new Error(
      `${refused.name} is ${refused.where}, which is not a loopback address, and the port is not ` +
        `protected. Set ${inWords(refused.lacking)}, listen on 127.0.0.1, or pass --insecure on ` +
        'a network you trust.',
    );
  }
  checkSideDoors(security, settings);
  const warnings = exposed
    .filter(({ name }) => name !== 'seataListen')
    .map(({ name, where, lacking }) => `${name} is ${where}, without ${inWords(lacking)}.`);
  if (ports.seataListen && (security.tokens || !isLoopback(ports.seataListen.host))) {
    const where = formatAddress(ports.seataListen);
    warnings.push(`The Seata port takes no token: whoever reaches ${where} acts as a client.`);
  }
  return { ...security, warnings };
}
