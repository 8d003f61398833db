import { parseDatabaseUrl } from '../mysql/address.js';

/** The URL of a database on the server that `--mysql` names. With '', that of the server alone. */
export function urlWith(serverUrl: string, database: string): string {
  const url = parseDatabaseUrl(serverUrl);
  // The URL is left out of the message, since it may hold a password.
  if (!url.host) throw new Error('--mysql takes a URL such as mysql://user:password@host:3306.');
  url.pathname = database;
  return url.href;
}
