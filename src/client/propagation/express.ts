import type { IncomingMessage, ServerResponse } from 'node:http';
import { errorMessage } from '../../common/error-message.js';
import { checkClient, type Client } from '../client.js';
import type { Attachment } from '../types.js';
import { attachRequest, outcomeOf } from './http.js';

export type XidMiddleware = (
  request: IncomingMessage,
  response: ServerResponse,
  next: (error?: unknown) => void,
) => void;

/**
 * Middleware for Express and Connect that runs each request in the transaction its header names.
 *
 * @example app.use(xidMiddleware(tc));
 */
export function xidMiddleware(client: Client): XidMiddleware {
  checkClient(client);
  return (request, response, next) => {
    let attachment: Attachment;
    try {
      attachment = attachRequest(client, request, response);
    } catch (error) {
      next(error);
      return;
    }
    if (attachment.xid !== undefined) endScopeFirst(attachment, response);
    attachment.run(next);
  };
}

/** The caller may commit as soon as it has the response, so the scope must be settled by then. */
function endScopeFirst(attachment: Attachment, response: ServerResponse): void {
  const end = response.end.bind(response) as (...parts: unknown[]) => ServerResponse;
  let held = false;
  response.end = (...parts: unknown[]) => {
    if (held) return response;
    const ending = attachment.end(outcomeOf(response.statusCode));
    if (!ending) return end(...parts);

    held = true;
    void ending
      .finally(() => (held = false))
      .then(() => end(...parts))
      .catch((error: unknown) => answerFailure(response, error));
    return response;
  };
}

function answerFailure(response: ServerResponse, error: unknown): void {
  if (response.headersSent) {
    // A success is partly sent, and only a broken connection can take it back.
    response.destroy();
    return;
  }
  for (const name of response.getHeaderNames()) response.removeHeader(name);
  response.writeHead(500, 'Internal Server Error', {
    'content-type': 'text/plain; charset=utf-8',
    'x-content-type-options': 'nosniff',
  });
  response.end(errorMessage(error));
}
