import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { Socket } from 'node:net';
import { assert } from '../../common/assert.js';
import { errorMessage } from '../../common/error-message.js';
import type { Address } from '../config/values.js';
import { listenOn } from '../listen.js';
import type { Log } from '../node/ports.js';
import type { Denial } from '../security/gate.js';
import type { Security } from '../security/security.js';
import { json, type HttpResponse, type Route, type Routes } from './routes.js';

const MAX_BODY_BYTES = 64 * 1024;
const MAX_CONNECTIONS = 10_000;
/** For a request to arrive. Its handler may take longer. */
const REQUEST_TIMEOUT_MS = 10_000;
/** No handler takes this long. */
const IDLE_TIMEOUT_MS = 60_000;

/** Undefined if the body is too long. What is left of it is then dropped as it comes. */
function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = [];
    let length = 0;
    request.on('data', (chunk: Buffer) => {
      length += chunk.length;
      if (length > MAX_BODY_BYTES) resolve(undefined);
      else chunks.push(chunk);
    });
    request.on('end', () => resolve(Buffer.concat(chunks)));
  });
}

function refuse({ kind, message }: Denial): HttpResponse {
  if (kind === 'forbidden') return json({ error: message }, 403);
  const refusal = json({ error: `${message} Send "Authorization: Bearer TOKEN".` }, 401);
  return { ...refusal, headers: { ...refusal.headers, 'www-authenticate': 'Bearer' } };
}

/** Serves a table of routes. */
export class HttpPort {
  readonly #routes: ReadonlyMap<string, Route>;
  readonly #log: Log;
  readonly #security: Pick<Security, 'gate' | 'certificate'> | undefined;
  readonly #servers: Server[] = [];
  #adopter: Server | undefined;

  /** Without `security`, every route must be public. */
  constructor(routes: Routes, log: Log, security?: Pick<Security, 'gate' | 'certificate'>) {
    const allPublic = Object.values(routes).every(({ access }) => access === 'public');
    assert(security !== undefined || allPublic, 'a route that is not public has a gate');
    this.#security = security;
    this.#routes = new Map(Object.entries(routes));
    this.#log = log;
  }

  listen(address: Address): Promise<void> {
    return listenOn(address, '--http-listen', this.#servers, () => this.#createServer());
  }

  /** Serves a connection that another port accepted, and that it must close too. */
  adopt(socket: Socket): void {
    (this.#adopter ??= this.#createServer()).emit('connection', socket);
  }

  close(): void {
    for (const server of this.#servers) server.close().closeAllConnections();
  }

  #createServer(): Server {
    const options = { requestTimeout: REQUEST_TIMEOUT_MS };
    const server: Server =
      this.#security?.certificate?.serve((tls) => createTlsServer({ ...tls, ...options })) ??
      createServer(options);
    server.on('request', (request, response) => void this.#serve(request, response));
    server.maxConnections = MAX_CONNECTIONS;
    return server.setTimeout(IDLE_TIMEOUT_MS);
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const gone = new AbortController();
    response.once('close', () => gone.abort());
    const { status, headers, body } = await this.#route(request, gone.signal).catch(
      (error: unknown) => {
        // Without the query, where a caller may have put a token.
        const path = request.url?.split('?')[0];
        this.#log.warn({ path, cause: errorMessage(error) }, 'An HTTP request failed');
        return json({ error: "The request failed. The node's log has the cause." }, 500);
      },
    );
    const always = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' };
    response.writeHead(status, { ...always, ...headers }).end(body);
  }

  async #route(request: IncomingMessage, signal: AbortSignal): Promise<HttpResponse> {
    const [, path = '', query = ''] = /^([^?]*)\??(.*)$/s.exec(request.url ?? '') ?? [];
    const method = request.method === 'HEAD' ? 'GET' : request.method;
    const route = this.#routes.get(`${method ?? ''} ${path}`);
    if (!route) {
      const allow = ['GET', 'POST'].filter((other) => this.#routes.has(`${other} ${path}`)).join();
      if (allow === '') return json({ error: 'There is nothing at this path.' }, 404);
      const refusal = json({ error: `This path takes ${allow}.` }, 405);
      return { ...refusal, headers: { ...refusal.headers, allow } };
    }
    const { headers, socket } = request;
    const denial = this.#security?.gate.check(
      route.access,
      headers.authorization,
      socket.remoteAddress ?? '',
    );
    if (denial) return refuse(denial);
    const body = await readBody(request);
    if (!body) return json({ error: `A body may have ${MAX_BODY_BYTES} bytes.` }, 413);
    return route.handle({
      headers,
      query: new URLSearchParams(query),
      body,
      signal,
    });
  }
}
