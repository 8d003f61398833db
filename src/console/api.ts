/** Calls to the node that served the page. */
import type { Order, Reports } from '../protocol/console.js';

const TOKEN_KEY = 'quorate.token';
/** A node looks for a leader for several seconds before it gives up. */
const TIMEOUT_MS = 20_000;

export class ApiError extends Error {
  /** 0 if there was no answer. */
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }

  get wantsToken(): boolean {
    return this.status === 401 || this.status === 403;
  }
}

/** It lasts as long as the tab. A cookie would also be sent with the requests of other sites. */
export const token = {
  get: (): string | null => sessionStorage.getItem(TOKEN_KEY),
  set: (text: string): void => sessionStorage.setItem(TOKEN_KEY, text),
  clear: (): void => sessionStorage.removeItem(TOKEN_KEY),
};

async function call(path: string, order?: Order): Promise<unknown> {
  const secret = token.get();
  let response: Response, answer: unknown;
  try {
    response = await fetch(`api/${path}`, {
      method: order ? 'POST' : 'GET',
      headers: {
        ...(order && { 'content-type': 'application/json' }),
        ...(secret !== null && { authorization: `Bearer ${secret}` }),
      },
      body: order && JSON.stringify(order),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    answer = await response.json();
  } catch {
    const advice = order
      ? 'The action may have applied.'
      : 'The console of any other node shows the same cluster.';
    throw new ApiError(0, `This node does not answer. ${advice}`);
  }
  if (response.ok) return answer;
  throw new ApiError(response.status, (answer as { error: string }).error);
}

export function fetchReport<Name extends keyof Reports>(
  name: Name,
  query: Record<string, string> = {},
): Promise<Reports[Name]> {
  return call(`${name}?${new URLSearchParams(query).toString()}`) as Promise<Reports[Name]>;
}

export function sendOrder(order: Order): Promise<Reports['transaction']> {
  return call('operate', order) as Promise<Reports['transaction']>;
}
