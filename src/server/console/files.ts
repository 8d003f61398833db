/** The console's page. It holds no data, so anyone may fetch it. */
import { readdirSync, readFileSync } from 'node:fs';
import { extname } from 'node:path';
import type { Route, Routes } from '../http/routes.js';

const ROOT = new URL('../../', import.meta.url);
/** What the page imports from outside its own folder. */
const SHARED = ['protocol/transaction-view.js', 'common/printable.js', 'common/error-message.js'];

const TYPES = new Map([
  ['.html', 'text/html'],
  ['.css', 'text/css'],
  ['.js', 'text/javascript'],
  ['.svg', 'image/svg+xml'],
]);

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // With no policy to make one, no string can become markup, even by a mistake of ours.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

export const BROWSER_HEADERS = {
  'content-security-policy': POLICY,
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'x-frame-options': 'DENY',
};

/** It is read at the start, so that an upgrade on disk cannot give an old node a new page. */
function file(path: string): Route {
  const type = `${TYPES.get(extname(path)) ?? ''}; charset=utf-8`;
  const headers = { ...BROWSER_HEADERS, 'content-type': type };
  const body = readFileSync(new URL(path, ROOT), 'utf8');
  return { access: 'public', handle: () => ({ status: 200, headers, body }) };
}

export function fileRoutes(): Routes {
  const own = readdirSync(new URL('console', ROOT))
    .filter((name) => TYPES.has(extname(name)) && name !== 'index.html')
    .map((name) => `console/${name}`);
  const routes = [...own, ...SHARED].map((path): [string, Route] => [`GET /${path}`, file(path)]);
  return { 'GET /': file('console/index.html'), ...Object.fromEntries(routes) };
}
