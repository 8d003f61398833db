/** Checks the `token` and `tls` options. No error here quotes a value, which may be a secret. */
import { createSecureContext } from 'node:tls';
import { errorMessage } from '../common/error-message.js';
import {
  type CredentialSource,
  isToken,
  parseCertificates,
  type TlsTrust,
  TOKEN_FORM,
} from '../protocol/credentials.js';
import { checkOptions } from './arguments.js';
import { QuorateError } from './errors.js';

type Pem = string | Buffer;

export interface TlsOptions {
  /** The authorities to trust, as PEM and not as a path. Default: those that Node trusts. */
  readonly ca?: Pem | readonly Pem[] | undefined;
  /** The name that every node's certificate must have. Default: the host in the node's address. */
  readonly servername?: string | undefined;
  /** A certificate to show, for a proxy that asks for one. Nodes do not. */
  readonly cert?: Pem | undefined;
  readonly key?: Pem | undefined;
}

export interface CredentialOptions {
  /** A token with the client right. A function is called for each new connection. */
  readonly token?: string | (() => string | Promise<string>) | undefined;
  /** Whether to use TLS, or how. Default: false. */
  readonly tls?: boolean | TlsOptions | undefined;
}

const refuse = (message: string): QuorateError => new QuorateError('INVALID_ARGUMENT', message);

function toTokenSource(token: CredentialOptions['token']): CredentialSource['token'] {
  // An unset variable often arrives as an empty string.
  if (token === undefined || token === '') return undefined;
  if (typeof token === 'function') return token;
  // A token that was read from a file ends in a line break.
  const trimmed: unknown = typeof token === 'string' ? token.trim() : token;
  if (isToken(trimmed)) return () => trimmed;
  throw refuse(`token must be ${TOKEN_FORM}, or a function that gives one.`);
}

function toTrust(tls: unknown): TlsTrust {
  if (typeof tls !== 'object' || tls === null || ArrayBuffer.isView(tls)) {
    throw refuse('tls must be true, false, or an object such as { ca }.');
  }
  const { ca, cert, key, servername } = checkOptions<TlsOptions>(tls, [
    'ca',
    'servername',
    'cert',
    'key',
  ]);
  if (servername !== undefined && (typeof servername !== 'string' || servername === '')) {
    throw refuse('tls.servername must be a host name.');
  }
  if ((cert === undefined) !== (key === undefined))
    throw refuse('tls.cert and tls.key go together.');
  try {
    const authorities = ca === undefined ? undefined : [ca].flat().join('\n');
    if (authorities !== undefined) parseCertificates(authorities, 'tls.ca');
    return { context: createSecureContext({ ca: authorities, cert, key }), servername };
  } catch (error) {
    throw refuse(`The tls option cannot be used. ${errorMessage(error)}`);
  }
}

export function toCredentialSource({ token, tls = false }: CredentialOptions): CredentialSource {
  const trust = tls === false ? undefined : toTrust(tls === true ? {} : tls);
  return { token: toTokenSource(token), tls: trust && (() => trust) };
}
