import { checkClient, type Client } from '../client.js';
import { XID_HEADER } from '../xid-header.js';

/**
 * A `fetch` that adds the current XID to each request. Use it only for your own services.
 *
 * @param base The `fetch` to call. The default is the global one at the time of each call.
 */
export function xidFetch(client: Client, base?: typeof fetch): typeof fetch {
  checkClient(client);
  return async (input, init) => {
    const send = base ?? fetch;
    const { xid } = client;
    if (xid === undefined) return await send(input, init);
    // As in fetch itself, the headers in `init` replace those of a Request.
    const own = typeof input === 'object' && 'headers' in input ? input.headers : undefined;
    const headers = new Headers(init?.headers ?? own);
    headers.set(XID_HEADER, xid);
    return await send(input, { ...init, headers });
  };
}
