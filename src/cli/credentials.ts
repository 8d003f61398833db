/** Turns a command's token and TLS flags into credentials. An empty value counts as not set. */
import { type CredentialOptions, toCredentialSource } from '../client/credentials.js';
import { errorMessage } from '../common/error-message.js';
import { Credentials, isToken, parseCertificates, TOKEN_FORM } from '../protocol/credentials.js';
import { readTextFile } from '../server/config/text-file.js';
import { firstToken } from '../server/security/tokens.js';
import type { CredentialFlags } from './options.js';

export function checkToken(text: string): string {
  if (isToken(text.trim())) return text.trim();
  throw new Error(`--token and QUORATE_TOKEN take ${TOKEN_FORM}.`);
}

function readFlagFile(flag: string, path: string, parse: (text: string) => string): string {
  try {
    return parse(readTextFile(path));
  } catch (error) {
    throw new Error(`Cannot use ${flag} ${path}. ${errorMessage(error)}`, { cause: error });
  }
}

function tokenOf({ token, tokenFile }: CredentialFlags): string | undefined {
  if (token) return checkToken(token);
  return tokenFile ? readFlagFile('--token-file', tokenFile, firstToken) : undefined;
}

function tlsOf({ tls = false, tlsCa, tlsServerName }: CredentialFlags): CredentialOptions['tls'] {
  if (!tlsCa && !tlsServerName) return tls;
  const authorities = (pem: string): string => parseCertificates(pem, 'It').join('');
  return {
    ca: tlsCa ? readFlagFile('--tls-ca', tlsCa, authorities) : undefined,
    servername: tlsServerName || undefined,
  };
}

/** For the SDK's `connect`. */
export function credentialsOf(flags: CredentialFlags): CredentialOptions {
  return { token: tokenOf(flags), tls: tlsOf(flags) };
}

/** For admin calls. */
export function channelCredentialsOf(flags: CredentialFlags): Credentials {
  return new Credentials(toCredentialSource(credentialsOf(flags)));
}
