import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadConfig, type ConfigSources } from '../../src/server/config/load-config.js';
import { scratchFolder } from '../support/cli.js';

const CLEAN = `id: n1
dataDir: /var/lib/quorate/é
listen: "[::1]:7000"
founders: "n1=[::1]:7100,n2=db.example:7100"
electionTimeout: 1500ms
snapshotAfter: 1048576B
`;

function load(content: string | Buffer, others: ConfigSources = {}) {
  const file = join(scratchFolder(), 'node.yaml');
  writeFileSync(file, content);
  return loadConfig({ file, ...others });
}

const withLine = (line: string) =>
  `${CLEAN.replace(new RegExp(`^${line.split(':')[0]}:.*\\n`, 'm'), '')}${line}\n`;
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

test('a file gives the addresses, the founders and the timing', () => {
  expect(load(CLEAN)).toMatchObject({
    id: 'n1',
    dataDir: '/var/lib/quorate/é',
    listen: { host: '::1', port: 7000 },
    peerListen: { host: '::1', port: 7100 },
    address: '[::1]:7000',
    peerAddress: '[::1]:7100',
    founders: [
      { id: 'n1', peerAddress: '[::1]:7100' },
      { id: 'n2', peerAddress: 'db.example:7100' },
    ],
    raft: { electionTimeoutMs: 1500, snapshotAfterBytes: 1_048_576 },
  });
});

test.each([
  ['a byte-order mark', `\uFEFF${CLEAN}`],
  ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
  ['CR', CLEAN.replaceAll('\n', '\r')],
  ['UTF-16LE', utf16(`\uFEFF${CLEAN}`)],
  ['UTF-16BE', utf16(`\uFEFF${CLEAN}`).swap16()],
  ['UTF-16 with no mark', utf16(CLEAN)],
  ['no-break spaces', CLEAN.replaceAll(' ', '\u00A0')],
  ['a Latin-1 comment', Buffer.concat([Buffer.from('# caf\xe9\n', 'latin1'), Buffer.from(CLEAN)])],
  ['unquoted IPv6', CLEAN.replaceAll('"', '')],
  ['spaces in a list', withLine('founders: n1 = [::1]:7100 ,  n2=DB.example:7100,')],
  ['a YAML list', withLine('founders: [n1=[::1]:7100, n2=db.example:7100]')],
  ['a YAML map', withLine('founders:\n  n1: [::1]:7100\n  n2: db.example:7100')],
  ['a list of maps', withLine('founders:\n  - n1: [::1]:7100\n  - n2: db.example:7100')],
  ['another unit of time', withLine('electionTimeout: 1.5 s')],
  ['a unit in words', withLine('electionTimeout: 1.5 seconds')],
  ['two units of time', withLine('electionTimeout: 1s 500ms')],
  ["Kubernetes' unit of size", withLine('snapshotAfter: 1Mi')],
  ['a count in groups', withLine('maxLocks: 5,000,000')],
  ['null for what is not set', `${CLEAN}advertise: null\npeerTokenFile: ~\ntlsKey: ' '\n`],
  ['IPv6 in full', CLEAN.replaceAll('::1', '0:0:0:0:0:0:0:0001')],
  ['another unit of size', withLine('snapshotAfter: 1mib')],
  ['a key left empty', withLine('advertise:')],
])('a file with %s reads as the clean one does', (_form, content) => {
  expect(load(content)).toEqual(load(CLEAN));
});

test('flags win over variables, and variables over the file', () => {
  const env = { QUORATE_ELECTION_TIMEOUT: '2s', QUORATE_MAX_LOCKS: '7', QUORATE_LISTEN: '' };
  expect(load(withLine('maxLocks: 5'), { env, flags: { electionTimeout: '3s' } })).toMatchObject({
    address: '[::1]:7000',
    raft: { electionTimeoutMs: 3000 },
    node: { locks: 7 },
  });
  expect(load(CLEAN, { flags: { join: true } }).founders).toEqual([]);
});

test('a relative data folder is beside the file, and an id that looks like a number stays text', () => {
  const dir = scratchFolder();
  const file = join(dir, 'node.yaml');
  writeFileSync(file, 'id: 010\ndataDir: data\njoin: yes');
  expect(loadConfig({ file })).toMatchObject({
    id: '010',
    dataDir: join(dir, 'data'),
    address: '127.0.0.1:8191',
    peerAddress: '127.0.0.1:8211',
  });
});

test('a node that listens everywhere advertises its name among the founders', () => {
  const flags = { id: 'n2', listen: '0.0.0.0:7000', insecure: true };
  expect(load(CLEAN, { flags })).toMatchObject({
    address: 'db.example:7000',
    peerListen: { host: '0.0.0.0', port: 7100 },
  });
});

test("other programs' QUORATE_ variables are let be", () => {
  const env = { QUORATE_PORT: 'tcp://a:1', QUORATE_IP: 'a', QUORATE_ENDPOINTS: 'a:1' };
  expect(load(CLEAN, { env })).toEqual(load(CLEAN));
});

describe('a mistake is named, with its cure', () => {
  test.each([
    ['data_dir: x', 'unknown key "data_dir". Did you mean dataDir?'],
    ['lisetn: a:1', 'Did you mean listen?'],
    ['token: x', 'Did you mean clientTokenFile, adminTokenFile or peerTokenFile?'],
    ['tls: true', 'Did you mean tlsCert or tlsKey?'],
    ['election: 1s', 'Did you mean electionTimeout?'],
    ['electionTimeout: 1m30', 'with its unit'],
    ['maxLocks: 1,5', 'whole number'],
    ['__proto__: x', 'unknown key "__proto__"'],
    ['logLevel: warning', 'logLevel cannot be "warning". Did you mean warn?'],
    ['electionTimeout: 30', 'with its unit, such as 250ms, 30s'],
    ['electionTimeout: 200ms', 'at least three times heartbeatInterval'],
    ['lastRetry: 1ms', 'must be at least firstRetry'],
    ['snapshotAfter: lots', 'such as 512KiB'],
    ['maxLocks: 0', 'whole number from 1'],
    ['listen: 7000', 'as host:port'],
    ['listen: ::1:7000', '[::1]:8191'],
    ['listen: 127.0.0.256:7000', 'as host:port'],
    ['listen: localhost:70000', 'from 1 to 65535'],
    ['listen: [a:1, b:2]', 'Give one value'],
    ['listen: 0.0.0.0:7000', 'pass --insecure'],
    ['listen: 127.0.0.1.example:7000', 'pass --insecure'],
    ['peerListen: 192.0.2.1:7100', 'pass --insecure'],
    ['advertise: 0.0.0.0:7000', 'Set advertise'],
    ['peerListen: [::1]:7000', 'Give them different ports'],
    ['httpListen: [::1]:7100', 'peerListen and httpListen are both [::1]:7100'],
    ['listen: localhost:65530', 'httpListen would have the port 65570'],
    ['dataDir: null', 'The node has no dataDir'],
    ['dataDir: $HOME/quorate', 'without quote marks or variables'],
    ['dataDir: “/var/lib/quorate”', 'without quote marks or variables'],
    ['logLevel:warn', 'with a space after the colon'],
    ['---', 'Line 7 is not valid YAML: A second document starts here'],
    ['id: n 1', 'A node id has'],
    ['id: n3', 'not among the founders (n1, n2)'],
    ['id:', 'Set --id, QUORATE_ID'],
    ['founders: a:1,b:2', 'as id=host:port'],
    ['founders: n1=a:1,n1=b:1', 'n1 is there twice'],
    ['founders: n1=a:1,n2=a:1', 'the same address'],
    ['founders:', 'Set one of founders'],
    ['join: true', 'Set only one of founders'],
    ['insecure: maybe', 'Write true or false'],
    ['"id": n2', 'Line 7 is not valid YAML'],
  ])('%s', (line, message) => {
    expect(() => load(withLine(line))).toThrow(message);
  });

  test('in a variable or a flag', () => {
    expect(() => load(CLEAN, { env: { QUORATE_DATADIR: 'x' } })).toThrow('mean QUORATE_DATA_DIR?');
    expect(() => load(CLEAN, { env: { QUORATE_LISTEN: 'x' } })).toThrow('QUORATE_LISTEN cannot be');
    expect(() => load(CLEAN, { flags: { peerListen: 'x' } })).toThrow('--peer-listen cannot be');
  });

  test('in the file as a whole', () => {
    expect(() => load(Buffer.from(CLEAN, 'latin1'))).toThrow('dataDir is not UTF-8');
    expect(() => load('just words')).toThrow('one "key: value" a line');
    expect(() => loadConfig({ file: scratchFolder() })).toThrow('It is a folder');
  });
});
