/** Checks each gRPC call once, at its headers, before any of its messages is read. */
import {
  Metadata,
  ServerInterceptingCall,
  status,
  type ServerInterceptor,
  type StatusObject,
} from '@grpc/grpc-js';
import type { Access } from './access.js';
import type { Denial, Gate } from './gate.js';

function refusal(code: status, quorateCode: string, details: string): StatusObject {
  const metadata = new Metadata();
  metadata.set('quorate-code', quorateCode);
  return { code, details, metadata };
}

function denied({ kind, message }: Denial): StatusObject {
  const code = kind === 'forbidden' ? status.PERMISSION_DENIED : status.UNAUTHENTICATED;
  return refusal(code, 'UNAUTHENTICATED', message);
}

export function requireTokens(gate: Gate, accessOf: (path: string) => Access): ServerInterceptor {
  return ({ path, responseStream }, call) => {
    const access = accessOf(path);
    let release = (): void => undefined;
    let revoked = false;
    const revoke = (denial: Denial): void => {
      revoked = true;
      call.sendStatus(denied(denial));
    };
    return new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata(metadata, next) {
            const authorization = metadata.get('authorization')[0]?.toString();
            const denial = gate.check(access, authorization, call.getPeer());
            if (denial) return call.sendStatus(denied(denial));
            release = gate.watch(access, authorization, revoke);
            next(metadata);
          },
          // A caller that reads nothing never gets the status, and could go on sending.
          onReceiveMessage(message, next) {
            if (!revoked) next(message);
          },
          onReceiveHalfClose(next) {
            if (revoked) return;
            // A unary call takes effect from here on, so it must get its true answer.
            if (!responseStream) release();
            next();
          },
          onCancel: () => release(),
        }),
      sendMessage(message, next) {
        if (!revoked) next(message);
      },
    });
  };
}

/** Refuses further calls of one method while `limit` of them are open. */
export function limitSessions(methodPath: string, limit: number): ServerInterceptor {
  const message = `The node serves ${limit} clients, which is the limit (maxConnections).`;
  let open = 0;
  return ({ path }, call) => {
    if (path !== methodPath) return new ServerInterceptingCall(call);
    let counted = false;
    return new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata(metadata, next) {
            if (open >= limit) {
              return call.sendStatus(refusal(status.RESOURCE_EXHAUSTED, 'LIMIT_EXCEEDED', message));
            }
            open++;
            counted = true;
            next(metadata);
          },
          // This comes once, however the call ends.
          onCancel() {
            if (counted) open--;
          },
        }),
    });
  };
}
