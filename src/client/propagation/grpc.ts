import { AsyncResource } from 'node:async_hooks';
import {
  InterceptingCall,
  type Interceptor,
  type Metadata,
  ServerInterceptingCall,
  type ServerInterceptor,
  status,
} from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import { checkClient, type Client } from '../client.js';
import type { Attachment } from '../types.js';
import { XID_HEADER } from '../xid-header.js';

/**
 * A grpc-js client interceptor that adds the current XID to each call.
 *
 * @example new StockClient(address, credentials, { interceptors: [xidClientInterceptor(tc)] });
 */
export function xidClientInterceptor(client: Client): Interceptor {
  checkClient(client);
  return (options, nextCall) => {
    const { xid } = client;
    // Calls share a connection, so a callback could otherwise run in another caller's transaction.
    const caller = new AsyncResource('QuorateGrpcCall');
    const asCaller = <T>(value: T, next: (value: T) => void): void => {
      caller.runInAsyncScope(next, undefined, value);
    };
    return new InterceptingCall(nextCall(options), {
      start(metadata, _listener, next) {
        next(xid === undefined ? metadata : withXid(metadata, xid), {
          onReceiveMetadata: asCaller,
          onReceiveMessage: asCaller,
          onReceiveStatus: asCaller,
        });
      },
    });
  };
}

/** Callers reuse their Metadata, and an XID left in it would go out with the next call. */
function withXid(metadata: Metadata, xid: string): Metadata {
  const copy = metadata.clone();
  copy.set(XID_HEADER, xid);
  return copy;
}

/**
 * A grpc-js server interceptor that runs each call in the transaction its metadata names.
 *
 * @example new Server({ interceptors: [xidServerInterceptor(tc)] });
 */
export function xidServerInterceptor(client: Client): ServerInterceptor {
  checkClient(client);
  return (_method, call) => {
    let attachment: Attachment | undefined;
    return new ServerInterceptingCall(call, {
      start(listen) {
        listen({
          onReceiveMetadata(metadata, next) {
            try {
              attachment = client.attach(metadata.get(XID_HEADER).map(String));
            } catch (error) {
              call.sendStatus({ code: status.INVALID_ARGUMENT, details: errorMessage(error) });
              return;
            }
            attachment.run(() => next(metadata));
          },
          onReceiveMessage: (message, next) => attachment?.run(() => next(message)),
          onReceiveHalfClose: (next) => attachment?.run(next),
          onCancel: () => void attachment?.end('threw'),
        });
      },
      // The caller may commit as soon as it has the status, so the scope must be settled by then.
      sendStatus(result, next) {
        const ending = attachment?.end(result.code === status.OK ? 'returned' : 'threw');
        if (!ending) {
          next(result);
          return;
        }
        ending.then(
          () => next(result),
          (error: unknown) => next({ code: status.ABORTED, details: errorMessage(error) }),
        );
      },
    });
  };
}
