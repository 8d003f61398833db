/** A node's certificate for one purpose, which can be replaced while it is in use. */
import { createPrivateKey, type X509Certificate } from 'node:crypto';
import {
  checkServerIdentity,
  createSecureContext,
  type DetailedPeerCertificate,
  type SecureContext,
  type SecureContextOptions,
  type Server,
  type TlsOptions,
  type TLSSocket,
} from 'node:tls';
import { required } from '../../common/assert.js';
import {
  describeTlsError,
  HANDSHAKE_LIMIT_MS,
  parseCertificates,
} from '../../protocol/credentials.js';
import type { Log } from '../node/ports.js';

/** In PEM. With `ca`, the other side must show a certificate too. */
export interface CertificateTexts {
  readonly cert: string;
  readonly key: string;
  readonly ca?: string | undefined;
}

/** The certificate in one file that expires first. */
interface Expiry {
  readonly setting: string;
  readonly atMs: number;
  /** Undefined for the node's own certificate. */
  readonly authority: string | undefined;
}

interface Loaded {
  readonly options: SecureContextOptions;
  readonly context: SecureContext;
  readonly chain: readonly X509Certificate[];
  readonly authorities: readonly X509Certificate[];
}

const DAY_MS = 86_400_000;
const WARN_BEFORE_EXPIRY_MS = 14 * DAY_MS;
/** The extended key usages of a server and of a client. */
const PEER_USES = ['1.3.6.1.5.5.7.3.1', '1.3.6.1.5.5.7.3.2'];

function load({ cert, key, ca }: CertificateTexts): Loaded {
  const chain = parseCertificates(cert, 'The certificate file');
  const authorities = ca === undefined ? [] : parseCertificates(ca, "The authority's file");
  let matches: boolean | undefined;
  try {
    matches = chain[0]?.checkPrivateKey(createPrivateKey(key));
  } catch {
    throw new Error('The key file must hold a private key in PEM, with no passphrase.');
  }
  if (!matches) throw new Error('The key does not belong to the first certificate in the file.');
  const options = { cert, key, ca, minVersion: 'TLSv1.2' } as const;
  return {
    options,
    context: createSecureContext(options),
    chain,
    authorities,
  };
}

function firstExpiry(
  setting: string,
  certificates: readonly X509Certificate[],
  own?: X509Certificate,
): Expiry {
  const endOf = ({ validTo }: X509Certificate): number => Date.parse(validTo);
  const first = certificates.reduce((soonest, next) =>
    endOf(next) < endOf(soonest) ? next : soonest,
  );
  return { setting, atMs: endOf(first), authority: first === own ? undefined : first.subject };
}

/** The fingerprints from the other side's certificate up to the authority that vouched for it. */
function chainOf(socket: TLSSocket): Set<string> {
  const chain = new Set<string>();
  let link = socket.getPeerCertificate(true) as DetailedPeerCertificate | undefined;
  for (; link && !chain.has(link.fingerprint256); link = link.issuerCertificate) {
    chain.add(link.fingerprint256);
  }
  return chain;
}

export class Certificate {
  readonly #setting: string;
  readonly #log: Log;
  readonly #servers: Server[] = [];
  readonly #chains = new Map<TLSSocket, Set<string>>();
  #loaded: Loaded;
  #warnedAtMs = 0;

  /** `log` gets a line for each failed handshake, so it should be one that drops repeats. */
  constructor(setting: string, texts: CertificateTexts, log: Log) {
    this.#setting = setting;
    this.#log = log;
    this.#loaded = load(texts);
  }

  get context(): SecureContext {
    return this.#loaded.context;
  }

  /** One for the certificate's file, with any authorities in it, and one for `peerCa`. */
  get expiries(): Expiry[] {
    const { chain, authorities } = this.#loaded;
    const own = firstExpiry(this.#setting, chain, chain[0]);
    return authorities.length === 0 ? [own] : [own, firstExpiry('peerCa', authorities)];
  }

  /** Why other nodes, which dial `host` and have the same authorities, will refuse it. */
  faultAsPeer(host: string): string | undefined {
    const { chain, authorities } = this.#loaded;
    const own = required(chain[0], 'a certificate').toLegacyObject();
    if (checkServerIdentity(host, own)) return `it does not name ${host}`;
    if (!chain.some((link) => authorities.some(({ publicKey }) => link.verify(publicKey)))) {
      return 'no authority in peerCa has signed it';
    }
    const uses = own.ext_key_usage ?? PEER_USES;
    if (PEER_USES.every((use) => uses.includes(use))) return undefined;
    return 'it does not allow both server and client use';
  }

  /** Open connections stay, unless the authority that vouched for them has gone. */
  replace(texts: CertificateTexts): void {
    const { options, authorities } = (this.#loaded = load(texts));
    this.#warnedAtMs = 0;
    for (const server of this.#servers) server.setSecureContext(options);
    for (const [socket, chain] of this.#chains) {
      if (!authorities.some(({ fingerprint256 }) => chain.has(fingerprint256))) socket.destroy();
    }
  }

  /** Makes a server that always shows the newest certificate. */
  serve<Kind extends Server>(create: (options: TlsOptions) => Kind): Kind {
    const mutual = this.#loaded.authorities.length > 0;
    const server = create({
      ...this.#loaded.options,
      requestCert: mutual,
      rejectUnauthorized: true,
      handshakeTimeout: HANDSHAKE_LIMIT_MS,
    });
    this.#servers.push(server);
    if (mutual) server.on('secureConnection', this.watch);
    server.on('tlsClientError', (error: NodeJS.ErrnoException, socket) => {
      const from = socket.remoteAddress;
      const distrust = socket.authorizationError as Error | string | null;
      socket.destroy();
      // The SDK and load balancers connect and leave, to see whether a port is open.
      if (error.code === 'ECONNRESET' && !distrust) return;
      const cause = distrust ? `its certificate: ${String(distrust)}` : describeTlsError(error);
      this.#log.warn({ from, setting: this.#setting }, `Refused a TLS connection (${cause}).`);
    });
    return server;
  }

  /** Has a connection end when its authority is no longer trusted. */
  readonly watch = (socket: TLSSocket): void => {
    this.#chains.set(socket, chainOf(socket));
    socket.once('close', () => this.#chains.delete(socket));
  };

  warnOfExpiry(nowMs: number): void {
    if (nowMs - this.#warnedAtMs < DAY_MS) return;
    for (const { setting, atMs, authority } of this.expiries) {
      if (atMs - nowMs > WARN_BEFORE_EXPIRY_MS) continue;
      this.#warnedAtMs = nowMs;
      const what =
        authority === undefined ? 'certificate' : `authority ${JSON.stringify(authority)}`;
      const verb = atMs < nowMs ? 'expired' : 'expires';
      const when = new Date(atMs).toISOString();
      this.#log.warn({}, `The ${what} in ${setting} ${verb} at ${when}. Replace it.`);
    }
  }
}
