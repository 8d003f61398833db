import type { IncomingMessage, ServerResponse } from 'node:http';
import { checkClient, type Client } from '../client.js';
import type { Attachment } from '../types.js';
import { attachRequest, outcomeOf } from './http.js';

type Done = (error?: Error) => void;

interface Reply {
  readonly raw: ServerResponse;
  readonly statusCode: number;
}

interface Request {
  readonly raw: IncomingMessage;
}

/** The part of a Fastify instance that is used here. */
interface Hooks {
  addHook(
    name: 'onRequest' | 'preValidation',
    hook: (request: Request, reply: Reply, done: Done) => void,
  ): void;
  addHook(
    name: 'onSend',
    hook: (request: Request, reply: Reply, payload: unknown, done: Done) => void,
  ): void;
}

export type XidPlugin = (fastify: object, options: unknown, done: () => void) => void;

/**
 * A Fastify plugin that runs each request in the transaction its header names.
 *
 * @example await app.register(xidPlugin(tc));
 */
export function xidPlugin(client: Client): XidPlugin {
  checkClient(client);
  const attachments = new WeakMap<Request, Attachment>();

  const plugin: XidPlugin = (fastify, _options, registered) => {
    const hooks = fastify as Hooks;
    hooks.addHook('onRequest', (request, reply, done) => {
      const attachment = attachRequest(client, request.raw, reply.raw);
      attachments.set(request, attachment);
      attachment.run(done);
    });
    // The body may have been read from another stream, such as one that decompresses it.
    hooks.addHook('preValidation', (request, _reply, done) => {
      const attachment = attachments.get(request);
      if (attachment) attachment.run(done);
      else done();
    });
    // The caller may commit as soon as it has the response, so the scope must be settled by then.
    hooks.addHook('onSend', (request, reply, _payload, done) => {
      const ending = attachments.get(request)?.end(outcomeOf(reply.statusCode));
      if (ending) ending.then(() => done(), done);
      else done();
    });
    registered();
  };

  // Without `skip-override`, the hooks would apply only to routes declared inside the plugin.
  return Object.assign(plugin, {
    [Symbol.for('skip-override')]: true,
    [Symbol.for('fastify.display-name')]: 'quorate',
  });
}
