export interface HttpRequest {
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

/** Handlers by method and exact path, as in `GET /metadata/v1/cluster`. */
export type Routes = Readonly<Record<`${'GET' | 'POST'} /${string}`, Handler>>;

export function json(value: unknown, status = 200): HttpResponse {
  return { status, headers: { 'content-type': 'application/json' }, body: JSON.stringify(value) };
}
