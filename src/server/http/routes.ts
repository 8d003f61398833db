import type { IncomingHttpHeaders } from 'node:http';
import type { Access } from '../security/access.js';

export interface HttpRequest {
  readonly headers: IncomingHttpHeaders;
  readonly query: URLSearchParams;
  readonly body: Buffer;
  /** Aborts once the response is sent, or the caller has gone. */
  readonly signal: AbortSignal;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: string;
}

export type Handler = (request: HttpRequest) => HttpResponse | Promise<HttpResponse>;

export interface Route {
  /** The port checks this before it reads the body. */
  readonly access: Access;
  readonly handle: Handler;
}

/** Routes by method and exact path, as in `GET /metadata/v1/cluster`. */
export type Routes = Readonly<Record<`${'GET' | 'POST'} /${string}`, Route>>;

export function json(value: unknown, status = 200): HttpResponse {
  return { status, headers: { 'content-type': 'application/json' }, body: JSON.stringify(value) };
}
