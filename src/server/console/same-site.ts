/** Keeps the pages of other sites from using a visitor's browser to reach the console's API. */
import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import { json, type HttpResponse } from '../http/routes.js';

function parseUrl(text: string): URL | undefined {
  return URL.canParse(text) ? new URL(text) : undefined;
}

/**
 * A site can point its own name at this node (DNS rebinding), and is then of the same origin. That
 * gains it nothing where a token is needed. Elsewhere, only names that it cannot own are served.
 */
export function refuseForeignName(
  { host = '' }: IncomingHttpHeaders,
  ownName: string,
): HttpResponse | undefined {
  const name = parseUrl(`http://${host}`)?.hostname.replace(/^\[|\]$/g, '') ?? '';
  if (isIP(name) !== 0 || name === 'localhost' || name === ownName) return undefined;
  const error =
    'A node without tokens serves its console only at an IP address, at localhost, or at the ' +
    'host name that it advertises. Use one of those, or give the cluster tokens.';
  return json({ error }, 421);
}

/** Browsers send Sec-Fetch-Site to HTTPS and loopback, and Origin with whatever can change things. */
export function refuseOtherSite(headers: IncomingHttpHeaders): HttpResponse | undefined {
  const { origin, host, 'sec-fetch-site': site } = headers;
  const own =
    site === undefined
      ? origin === undefined || parseUrl(origin)?.host === host
      : site === 'same-origin' || site === 'none';
  return own ? undefined : json({ error: 'Pages of other sites may not use the console.' }, 403);
}

/** Another site can post any other type without asking first, and its asking is never granted. */
export function refuseUnlessJson(headers: IncomingHttpHeaders): HttpResponse | undefined {
  if (/^application\/json\s*(;|$)/i.test(headers['content-type'] ?? '')) return undefined;
  return json({ error: 'Send the body as application/json.' }, 415);
}
