import type { CredentialSource } from '../protocol/credentials.js';
import { checkDuration, checkEndpoints, checkFlag, checkOptions } from './arguments.js';
import { type CredentialOptions, toCredentialSource } from './credentials.js';

export interface ConnectOptions extends CredentialOptions {
  /** Whether to use the nodes that the cluster names, beside the given ones. Default: true. */
  readonly discover?: boolean;
  /** How long `connect` tries to reach a first node. Default: 3 seconds. */
  readonly connectTimeoutMs?: number;
  /** How long a call is retried, on top of any wait that it asks for. Default: 15 seconds. */
  readonly requestTimeoutMs?: number;
  /** How long a rollback waits for its branches to be undone. Default: 5 seconds. */
  readonly rollbackWaitMs?: number;
  /** How long `close` waits for calls and phase two to finish. Default: 5 seconds. */
  readonly closeTimeoutMs?: number;
}

export interface Settings extends Required<Omit<ConnectOptions, keyof CredentialOptions>> {
  readonly credentials: CredentialSource;
  readonly endpoints: readonly string[];
}

export function toSettings(endpoints: unknown, options: ConnectOptions | undefined): Settings {
  const given = checkOptions(options, [
    'token',
    'tls',
    'discover',
    'connectTimeoutMs',
    'requestTimeoutMs',
    'rollbackWaitMs',
    'closeTimeoutMs',
  ]);
  return {
    endpoints: checkEndpoints(endpoints),
    credentials: toCredentialSource(given),
    discover: checkFlag('discover', given.discover, true),
    connectTimeoutMs: checkDuration('connectTimeoutMs', given.connectTimeoutMs, 3000, 1),
    requestTimeoutMs: checkDuration('requestTimeoutMs', given.requestTimeoutMs, 15_000, 1),
    rollbackWaitMs: checkDuration('rollbackWaitMs', given.rollbackWaitMs, 5000),
    closeTimeoutMs: checkDuration('closeTimeoutMs', given.closeTimeoutMs, 5000),
  };
}
