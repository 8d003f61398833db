import { errorMessage } from '../common/error-message.js';

const UNREACHABLE = 'Check that the server is running, and the host and port in the URL.';
const WRONG_LOGIN = 'Check the user and the password in the URL.';
const NO_RIGHTS = 'Use an account that has the right, or have it granted.';

const CURES = new Map([
  ['ECONNREFUSED', UNREACHABLE],
  ['ENOTFOUND', UNREACHABLE],
  ['EAI_AGAIN', UNREACHABLE],
  ['EHOSTUNREACH', UNREACHABLE],
  ['ETIMEDOUT', UNREACHABLE],
  ['PROTOCOL_CONNECTION_LOST', UNREACHABLE],
  ['ER_ACCESS_DENIED_ERROR', WRONG_LOGIN],
  ['ER_ACCESS_DENIED_NO_PASSWORD_ERROR', WRONG_LOGIN],
  // MySQL 8.4 gives an unknown user a login method at random, which can be one that is turned off.
  ['ER_PLUGIN_IS_NOT_LOADED', `${WRONG_LOGIN} If they are right, give the user another plugin.`],
  ['ER_BAD_DB_ERROR', 'Check its name in the URL, or create it first with CREATE DATABASE.'],
  ['ER_DBACCESS_DENIED_ERROR', NO_RIGHTS],
  ['ER_TABLEACCESS_DENIED_ERROR', NO_RIGHTS],
]);

/** Throws a driver's error again with its cure, if it is one that users often meet. */
export function explainDatabaseError(error: unknown): never {
  const { code = '' } = error as { code?: string };
  const cure = CURES.get(code);
  if (cure === undefined) throw error;
  // Node gives no message when every address of a host has refused.
  const reason = errorMessage(error) || code;
  throw new Error(`Cannot use the database: ${reason}. ${cure}`, { cause: error });
}
