/** How the SDK, the command line and a node prove themselves to a node, and check who it is. */
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { isIP, type Socket } from 'node:net';
import { connect, type SecureContext, type TLSSocket } from 'node:tls';
import {
  CallCredentials,
  ChannelCredentials,
  type ChannelOptions,
  type experimental,
  Metadata,
  status,
} from '@grpc/grpc-js';
import { errorMessage } from '../common/error-message.js';

export const HANDSHAKE_LIMIT_MS = 10_000;

export const TOKEN_FORM = '1 to 4096 ASCII letters, digits or signs, with no space and no # first';

/** A token travels in a header, and stands on a line of its own in a file. */
export function isToken(value: unknown): value is string {
  return typeof value === 'string' && /^(?!#)[!-~]{1,4096}$/.test(value);
}

/** Whether a call failed for want of a token that allows it. */
export function isDenial(code: status | undefined): boolean {
  return code === status.UNAUTHENTICATED || code === status.PERMISSION_DENIED;
}

export interface TlsTrust {
  readonly context: SecureContext;
  /** The name that the node's certificate must have. The default is the host that was dialled. */
  readonly servername?: string | undefined;
}

/** The functions are asked for each call or connection, so what they give may change. */
export interface CredentialSource {
  readonly token?: (() => string | Promise<string>) | undefined;
  readonly tls?: (() => TlsTrust) | undefined;
  /** Gets each socket as it connects, before any handshake. */
  readonly onSocket?: (socket: Socket) => void;
  readonly onHandshake?: (socket: TLSSocket) => void;
  readonly onTlsError?: (host: string, error: NodeJS.ErrnoException) => void;
}

/**
 * grpc-js's own credentials send no token without TLS, cannot take new certificates, and print a
 * warning when they check an IP address.
 */
export class Credentials extends ChannelCredentials {
  readonly #source: CredentialSource;

  constructor(source: CredentialSource = {}) {
    super();
    this.#source = source;
  }

  _isSecure(): boolean {
    return this.#source.tls !== undefined;
  }

  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(
    target: experimental.GrpcUri,
    options: ChannelOptions,
  ): experimental.SecureConnector {
    const address = options['grpc.default_authority'] ?? target.path;
    const host = address.replace(/:\d+$/, '').replace(/^\[|\]$/g, '');
    const { token } = this.#source;
    const callCredentials = token ? bearer(token) : CallCredentials.createEmpty();
    return {
      connect: (socket) => this.#secure(socket, host),
      waitForReady: () => Promise.resolve(),
      getCallCredentials: () => callCredentials,
      destroy: () => undefined,
    };
  }

  async #secure(plain: Socket, dialledHost: string): Promise<experimental.SecureConnectResult> {
    const { tls, onSocket, onHandshake, onTlsError } = this.#source;
    onSocket?.(plain);
    if (!tls) return { socket: plain, secure: false };
    const { context, servername: host = dialledHost } = tls();
    const socket = connect({
      socket: plain,
      host,
      ...(isIP(host) === 0 && { servername: host }),
      secureContext: context,
      ALPNProtocols: ['h2'],
      // Said outright, so that NODE_TLS_REJECT_UNAUTHORIZED cannot give a token to a stranger.
      rejectUnauthorized: true,
    });
    socket.on('error', () => undefined);
    // Nothing else would end an attempt on a frozen node.
    const timer = setTimeout(() => socket.destroy(new Error('it timed out')), HANDSHAKE_LIMIT_MS);
    socket.once('close', () => clearTimeout(timer));
    try {
      await once(socket, 'secureConnect');
    } catch (error) {
      onTlsError?.(host, error as Error);
      throw new Error(`TLS failed: ${describeTlsError(error)}`, { cause: error });
    } finally {
      clearTimeout(timer);
    }
    onHandshake?.(socket);
    return { socket, secure: true };
  }
}

function bearer(token: () => string | Promise<string>): CallCredentials {
  const headers = async (): Promise<Metadata> => {
    const given: unknown = await token();
    const value = typeof given === 'string' ? given.trim() : given;
    // Checked here, since grpc-js would quote a bad value in its error.
    if (!isToken(value)) throw new Error(`A token must be ${TOKEN_FORM}.`);
    const metadata = new Metadata();
    metadata.set('authorization', `Bearer ${value}`);
    return metadata;
  };
  return CallCredentials.createFromMetadataGenerator((_call, done) => {
    headers().then(
      (metadata) => done(null, metadata),
      (error: unknown) => {
        done(Object.assign(new Error(errorMessage(error)), { code: status.UNAUTHENTICATED }));
      },
    );
  });
}

/** Node would take any text for a list of authorities, and then trust nobody, or the public ones. */
export function parseCertificates(pem: string, what: string): X509Certificate[] {
  const blocks = pem.match(/-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----/gs) ?? [];
  try {
    if (blocks.length > 0) return blocks.map((block) => new X509Certificate(block));
  } catch {
    // OpenSSL's reason would not help.
  }
  throw new Error(`${what} must hold whole certificates in PEM: "-----BEGIN CERTIFICATE-----".`);
}

/** OpenSSL's messages are mostly the names of its source files. */
export function describeTlsError(error: unknown): string {
  const { reason = errorMessage(error) } = error as { reason?: string };
  const plainText = /wrong version number|packet length too long|http request/.test(reason);
  return plainText ? 'the other side does not use TLS' : reason.trim();
}

/** The cause within the details that grpc-js gives a call that found no connection. */
export function connectionFault(details: string): string {
  const cause = /Last error: (?:Error: )?(.*?)\.?\s*(?:Resolution note:.*)?$/s.exec(details)?.[1];
  if (cause === undefined) return details;
  const hungUp = /^(Failed to connect|Protocol error|Connection closed|\w+ (ECONNRESET|EPIPE))/;
  return hungUp.test(cause) ? 'it hung up, as a node does that expects TLS or is stopping' : cause;
}
