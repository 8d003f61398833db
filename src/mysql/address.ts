// Nothing here shows what it was given, since that may hold a password.
import type { PoolOptions } from 'mysql2';
import { QuorateError } from '../client/errors.js';

const EXAMPLE = 'mysql://user:password@host:3306/shop';

/** Refuses options that name no server, for which mysql2 would silently use localhost:3306. */
export function readPoolOptions(given: unknown): PoolOptions {
  const options = (typeof given === 'string' ? { uri: given } : (given ?? {})) as PoolOptions;
  if ('getConnection' in Object(options)) {
    throw new QuorateError(
      'INVALID_ARGUMENT',
      'A pool that exists cannot be wrapped. Give its URL or its options, and use the new pool.',
    );
  }
  const url = options.uri ? parseDatabaseUrl(options.uri) : undefined;
  const places = [options.host, options.socketPath, options.stream as unknown];
  if ([...places, url?.host, url?.searchParams.get('socketPath')].some(Boolean)) return options;
  throw new QuorateError(
    'INVALID_ARGUMENT',
    `No database server is named. Give a URL such as ${EXAMPLE}, or options with a uri, host or ` +
      'socketPath. If it comes from an environment variable, check that the variable is set.',
  );
}

/**
 * Refuses a URL whose password has run into its other parts, as one with a bare / or # does. Errors
 * about the host or the database would then show it, and Node's own error holds the whole URL.
 */
export function parseDatabaseUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.href.startsWith(`${url.protocol}//`) || !isWhole(url)) {
    throw new QuorateError(
      'INVALID_ARGUMENT',
      `The database URL must look like ${EXAMPLE}. In its user, password and database, write ` +
        '@ / ? # and % as %40 %2F %3F %23 and %25.',
    );
  }
  // mysql2 ignores the scheme, and would wait for another kind of server to greet it.
  if (/^(mysql|mariadb)/.test(url.protocol)) return url;
  throw new QuorateError(
    'INVALID_ARGUMENT',
    'Only MySQL and MariaDB are supported, so the URL must start with mysql:// or mariadb://.',
  );
}

function isWhole({ username, password, hostname, pathname, searchParams, hash }: URL): boolean {
  const afterHost = [pathname, hash, ...searchParams.keys()];
  if (afterHost.some((part) => part.includes('@'))) return false;
  try {
    for (const part of [username, password, hostname, pathname]) decodeURIComponent(part);
    return true;
  } catch {
    return false;
  }
}
