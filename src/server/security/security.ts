/** All of a node's credentials, kept in step with their files. */
import { required } from '../../common/assert.js';
import { Credentials, describeTlsError } from '../../protocol/credentials.js';
import type { CredentialFiles } from '../config/security-config.js';
import { parseAddress } from '../config/values.js';
import type { Log } from '../node/ports.js';
import { QuietLog } from '../quiet-log.js';
import type { Right } from './access.js';
import { Certificate, type CertificateTexts } from './certificates.js';
import { Gate } from './gate.js';
import { firstToken, parseTokens } from './tokens.js';
import { WatchedFiles } from './watched-files.js';

/** Polling also notices a swapped link or a remounted folder, which is how secrets often change. */
const LOOK_EVERY_MS = 500;

export class Security {
  readonly gate: Gate;
  /** For the client port and the HTTP port. */
  readonly certificate: Certificate | undefined;
  readonly peerCertificate: Certificate | undefined;
  /** For calls to other nodes' peer ports. */
  readonly peerCredentials: Credentials;
  readonly #quietLog: Log;
  readonly #watched: Pick<WatchedFiles<string>, 'look'>[] = [];
  readonly #timer: NodeJS.Timeout | undefined;
  #peerToken = '';

  /** Throws if a file cannot be used. `peerAddress` is where other nodes reach this one. */
  constructor(
    { tokens, tls, peerTls, peerTokenFile }: CredentialFiles,
    peerAddress: string,
    log: Log,
  ) {
    this.#quietLog = new QuietLog(log);
    this.gate = new Gate(this.#quietLog);
    if (tokens) {
      this.#watchTokens('client', tokens.clientTokenFile);
      this.#watchTokens('admin', tokens.adminTokenFile);
    }
    if (peerTokenFile !== undefined) this.#watchPeerTokens(peerTokenFile);
    this.certificate =
      tls &&
      this.#watchCertificate('tlsCert', tls, (texts) => ({
        cert: texts.tlsCert,
        key: texts.tlsKey,
      }));
    const peer = (this.peerCertificate =
      peerTls &&
      this.#watchCertificate(
        'peerCert',
        peerTls,
        (texts) => ({ cert: texts.peerCert, key: texts.peerKey, ca: texts.peerCa }),
        (loaded) => {
          // Open connections outlast a renewal, so a bad one would go unseen until they break.
          const fault = loaded.faultAsPeer(parseAddress(peerAddress).host);
          if (fault) log.warn({}, `Other nodes will refuse peerCert: ${fault}. Replace it.`);
        },
      ));
    this.peerCredentials = new Credentials({
      ...(peerTokenFile !== undefined && { token: () => this.#peerToken }),
      ...(peer && { tls: () => ({ context: peer.context }), onHandshake: peer.watch }),
      // The other node only sees us leave, so it cannot say why.
      onTlsError: (host, error) => {
        if (error.code === 'ECONNRESET') return;
        this.#quietLog.warn({}, `No TLS with the peer at ${host}: ${describeTlsError(error)}`);
      },
    });
    if (this.#watched.length === 0) return;
    this.#timer = setInterval(() => {
      for (const files of this.#watched) files.look(log);
      for (const one of [this.certificate, peer]) one?.warnOfExpiry(Date.now());
    }, LOOK_EVERY_MS).unref();
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #watchTokens(right: Right, path: string): void {
    const setting = `${right}TokenFile` as const;
    let starting = true;
    const use = (texts: Record<string, string>): void => {
      const text = required(texts[setting], setting);
      // An empty file is a mistake at the start. Later it is how the last token is revoked.
      if (starting) firstToken(text);
      starting = false;
      this.gate.setTokens(right, parseTokens(text));
    };
    this.#watched.push(new WatchedFiles<string>({ [setting]: path }, use));
  }

  #watchPeerTokens(peerTokenFile: string): void {
    const files = new WatchedFiles({ peerTokenFile }, (texts) => {
      this.#peerToken = firstToken(texts.peerTokenFile);
      this.gate.setTokens('peer', parseTokens(texts.peerTokenFile));
    });
    this.#watched.push(files);
  }

  #watchCertificate<Name extends string>(
    setting: NoInfer<Name>,
    paths: Readonly<Record<Name, string>>,
    pick: (texts: Record<Name, string>) => CertificateTexts,
    onLoad?: (certificate: Certificate) => void,
  ): Certificate {
    let certificate: Certificate | undefined;
    const files = new WatchedFiles(paths, (texts) => {
      if (certificate) certificate.replace(pick(texts));
      else certificate = new Certificate(setting, pick(texts), this.#quietLog);
      onLoad?.(certificate);
    });
    this.#watched.push(files);
    return required(certificate, 'a certificate that was read');
  }
}
