import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Client } from '../client.js';
import type { Attachment, ScopeOutcome } from '../types.js';
import { XID_HEADER } from '../xid-header.js';

const HEADER_KEY = XID_HEADER.toLowerCase();

/** Joins the transaction that a request names. A malformed header throws an error with status 400. */
export function attachRequest(
  client: Client,
  request: IncomingMessage,
  response: ServerResponse,
): Attachment {
  let attachment: Attachment;
  try {
    attachment = client.attach(request.headers[HEADER_KEY]);
  } catch (error) {
    // Express and Fastify both take the status of the response from this property.
    throw Object.assign(error as Error, { statusCode: 400 });
  }

  // The request's events come from its socket, so a body parser that goes on from one of them
  // would be in the socket's context, not the request's. The socket serves later requests too.
  const emit = request.emit.bind(request) as (...event: unknown[]) => boolean;
  request.emit = (...event: unknown[]) => attachment.run(() => emit(...event));
  // This does nothing if a response has ended the scope. Otherwise the caller has gone away.
  response.once('close', () => void attachment.end('threw'));
  return attachment;
}

/** A framework turns a throw into a response, so the status is all that is left of it. */
export function outcomeOf(statusCode: number): ScopeOutcome {
  return statusCode < 400 ? 'returned' : 'threw';
}
