/** Certificate authorities that live as long as a test. Everything is PEM. */
import 'reflect-metadata';
import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';

const DAY_MS = 86_400_000;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

const newKeys = () => webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);

function fields(days: number) {
  return {
    serialNumber: `01${randomBytes(8).toString('hex')}`,
    notBefore: new Date(Date.now() - 30 * DAY_MS),
    notAfter: new Date(Date.now() + days * DAY_MS),
    signingAlgorithm: ALGORITHM,
  };
}

export async function createAuthority(name: string, { days = 365 } = {}) {
  const keys = await newKeys();
  const own = await x509.X509CertificateGenerator.createSelfSigned({
    ...fields(days),
    name: `CN=${name}`,
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ],
  });

  /** A certificate for servers and clients at these hosts. With negative `days` it has expired. */
  async function issue(hosts: readonly string[], days = 90, forClients = true) {
    const { publicKey, privateKey } = await newKeys();
    const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
    const cert = await x509.X509CertificateGenerator.create({
      ...fields(days),
      subject: 'CN=quorate',
      issuer: own.subject,
      publicKey,
      signingKey: keys.privateKey,
      extensions: [
        new x509.SubjectAlternativeNameExtension(
          hosts.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })),
        ),
        new x509.ExtendedKeyUsageExtension(forClients ? [serverAuth, clientAuth] : [serverAuth]),
      ],
    });
    const key = KeyObject.from(privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
    return { cert: `${cert.toString('pem')}\n`, key };
  }

  return { cert: `${own.toString('pem')}\n`, issue };
}
