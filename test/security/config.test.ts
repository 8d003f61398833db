// What a node, a command and the SDK accept as credentials, and what they say to the rest.
import { execFileSync, spawn } from 'node:child_process';
import { describe, expect, onTestFinished, test } from 'vitest';
import { credentialsOf } from '../../src/cli/credentials.js';
import { toSettings } from '../../src/client/settings.js';
import { loadConfig } from '../../src/server/config/load-config.js';
import { Security } from '../../src/server/security/security.js';
import { createAuthority } from '../support/certificates.js';
import { eventually } from '../support/eventually.js';
import { ADMIN, CLIENT, createSecrets } from './support.js';

const secrets = await createSecrets();
const { clientTokenFile, adminTokenFile, tlsCert, tlsKey, ...peerTls } = secrets.settings;
const tokens = { clientTokenFile, adminTokenFile };
const tls = { tlsCert, tlsKey };
const peerTokenFile = secrets.write('peer-tokens', 'nodes\n');
const everywhere = { listen: '0.0.0.0:7000', advertise: 'tc.test:7000' };

const load = (flags: object) =>
  loadConfig({ flags: { id: 'n1', dataDir: 'data', join: true, ...flags } }).security;

function open(flags: object, warnings: string[] = []) {
  const log = { info() {}, warn: (_fields, message) => void warnings.push(message) };
  const security = new Security(load({ ...secrets.settings, ...flags }), '127.0.0.1:7020', log);
  onTestFinished(() => security.close());
  return security;
}

describe('where a node may listen', () => {
  const all = secrets.settings;
  test.for([
    [everywhere, /^listen .* Set clientTokenFile, adminTokenFile, tlsCert and tlsKey,/],
    [{ ...everywhere, ...tokens, ...peerTls }, /^listen .* Set tlsCert and tlsKey,/],
    [{ ...everywhere, ...tls, ...peerTls }, /^listen .* Set clientTokenFile and adminTokenFile,/],
    [{ ...everywhere, ...tokens, ...tls, peerTokenFile }, /^peerListen .* Set peerCert, /],
    [{ httpListen: '[::]:7040' }, /^httpListen is \[::\]:7040, .*--insecure/],
    [{ ...everywhere, seataInsecure: true }, /^listen /],
    [{ seataListen: '0.0.0.0:7060' }, /^seataListen .* Set seataInsecure/],
    [{ ...all, seataListen: '127.0.0.1:7060' }, /Seata's clients have none.* set seataInsecure/],
    [{ ...all, seataListen: '127.0.0.1:7060', insecure: true }, /set seataInsecure/],
    [{ ...tokens, insecure: true }, /peer port would let anyone in/],
    [{ clientTokenFile }, /go together. Set adminTokenFile\./],
    [{ peerCert: peerTls.peerCert }, /go together. Set peerKey and peerCa\./],
  ] as const)('refusal %#', ([flags, message]) => {
    expect(() => load(flags)).toThrow(message);
  });

  test('what is left open on purpose is reported', () => {
    expect(load({}).warnings).toEqual([]);
    expect(load({ ...everywhere, ...all }).warnings).toEqual([]);
    expect(load({ ...everywhere, ...tokens, ...peerTls, insecure: true }).warnings).toEqual([
      'listen is 0.0.0.0:7000, without tlsCert and tlsKey.',
      'httpListen is 0.0.0.0:7040, without tlsCert and tlsKey.',
    ]);
    const seata = { ...everywhere, ...all, seataListen: '0.0.0.0:7060', seataInsecure: true };
    expect(load(seata).warnings).toEqual([expect.stringContaining('Seata port takes no token')]);
  });
});

describe("a node's files", () => {
  const fromWindows = (text: string) =>
    Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le');

  test('read the same when Windows has saved them', () => {
    const { gate, certificate } = open({
      clientTokenFile: secrets.write('w1', fromWindows(`#billing\n  ${CLIENT} \n\nother`)),
      tlsCert: secrets.write('w2', fromWindows(secrets.read('tls.crt'))),
      tlsKey: secrets.write('w3', fromWindows(secrets.read('tls.key'))),
    });
    const verdict = (header: string) => gate.check('client', header, 'a test')?.kind ?? 'in';
    expect([`Bearer ${CLIENT}`, 'bearer other'].map(verdict)).toEqual(['in', 'in']);
    expect(verdict(`Bearer ${ADMIN}`)).toBe('forbidden');
    for (const bad of ['Bearer #billing', 'Bearer ', '', CLIENT, `Bearer ${CLIENT}x`]) {
      expect(verdict(bad)).toBe('unauthenticated');
    }
    expect(certificate).toBeDefined();
  });

  test.for([
    [{ adminTokenFile: `${adminTokenFile}.gone` }, /adminTokenFile .*gone. There is no such file/],
    [{ adminTokenFile: secrets.write('e1', '# nobody\n') }, 'holds no token'],
    [{ clientTokenFile: secrets.write('e2', 'a\nb # c\n') }, 'Line 2 is no token'],
    [{ tlsCert: tlsKey }, 'The certificate file must hold whole certificates'],
    [{ tlsKey: tlsCert }, 'must hold a private key'],
    [{ tlsKey: peerTls.peerKey }, 'The key does not belong'],
    [{ peerCa: secrets.write('e3', '') }, "The authority's file must hold"],
    [{ peerKey: `${tlsKey}.gone` }, 'peerKey: There is no such file'],
  ] as const)('are refused at the start (%#)', ([flags, message]) => {
    expect(() => open(flags)).toThrow(message);
  });

  test.for([
    ['does not name 127.0.0.1', () => secrets.peerAuthority.issue(['tc.test'])],
    ['no authority in peerCa', () => secrets.authority.issue(['127.0.0.1'])],
    ['both server and client use', () => secrets.peerAuthority.issue(['127.0.0.1'], 90, false)],
  ] as const)('warn at once of a renewal that peers will refuse: %s', async ([cause, issue]) => {
    const install = (cert: string, key: string) => ({
      peerCert: secrets.write(`${cause}.crt`, cert),
      peerKey: secrets.write(`${cause}.key`, key),
    });
    const warnings = [];
    open(install(secrets.read('peer.crt'), secrets.read('peer.key')), warnings);
    expect(warnings).toEqual([]);
    const { cert, key } = await issue();
    install(cert, key);
    await eventually(() => expect(warnings).toEqual([expect.stringContaining(cause)]));
  });

  test('warn of an authority that is about to expire, in peerCa or behind a certificate', async () => {
    const old = await createAuthority('old', { days: 3 });
    const { cert, key } = await old.issue(['127.0.0.1']);
    const files = {
      tlsCert: secrets.write('x1', cert + old.cert),
      tlsKey: secrets.write('x2', key),
      peerCa: secrets.write('x3', secrets.peerAuthority.cert + old.cert),
    };
    const warnings = [];
    open(files, warnings);
    await eventually(() => expect(warnings).toHaveLength(2));
    expect(warnings[0]).toContain('The authority "CN=old" in tlsCert expires at');
    expect(warnings[1]).toContain('The authority "CN=old" in peerCa expires at');
  });

  test('cannot be pipes, which give their tokens only once', () => {
    const pipe = `${clientTokenFile}.pipe`;
    execFileSync('mkfifo', [pipe]);
    const writer = spawn('cp', [clientTokenFile, pipe]);
    onTestFinished(() => void writer.kill());
    expect(() => open({ clientTokenFile: pipe })).toThrow(/clientTokenFile .* It is a pipe/);
  });
});

test.for([
  [{ token: 'top secret' }, 'token must be'],
  [{ token: Buffer.from('top secret') }, 'token must be'],
  [{ tls: 'top secret' }, 'tls must be true, false'],
  [{ tls: { ca: '/etc/top secret.pem' } }, 'tls.ca must hold whole certificates'],
  [{ tls: { key: 'top secret' } }, 'go together'],
  [{ tls: { rejectUnauthorized: false } }, 'one of ca, servername'],
] as const)('the SDK refuses bad credentials without quoting them (%#)', ([options, cause]) => {
  expect(() => toSettings('tc.test:1', options as never)).toThrow(
    expect.objectContaining({
      code: 'INVALID_ARGUMENT',
      message: expect.stringMatching(new RegExp(`^(?!.*top secret).*${cause}`)),
    }),
  );
});

test('the SDK takes a list of addresses as people write it', () => {
  const { endpoints } = toSettings(' a:1, [::1]:2;b:3 c:4,\r\n', undefined);
  expect(endpoints).toEqual(['a:1', '[::1]:2', 'b:3', 'c:4']);
});

test('a command names the flag whose file is wrong, and takes an empty value for none', () => {
  expect(() => credentialsOf({ tlsCa: adminTokenFile })).toThrow(/--tls-ca .* in PEM/);
  expect(() => credentialsOf({ tokenFile: 'absent' })).toThrow(/--token-file absent. There is no/);
  expect(credentialsOf({ token: '', tlsCa: '' })).toEqual({ token: undefined, tls: false });
});
