/** Checks each gRPC call once, at its headers, before any of its messages is read. */
import {
  Metadata,
  ServerInterceptingCall,
  status,
  type ServerInterceptingCallInterface,
  type ServerInterceptor,
  type StatusObject,
} from '@grpc/grpc-js';
import { required } from '../../common/assert.js';
import { http2StreamOf } from '../grpc/http2-stream.js';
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
            if (denial) {
              call.sendStatus(denied(denial));
              return;
            }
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

interface CallLimit {
  readonly appliesTo: (path: string) => boolean;
  readonly maxOpen: number;
  /** What is counted, for the message. */
  readonly what: string;
  /** For all of one call's messages. */
  readonly maxBytes?: number;
}

const pastLimit = (what: string): StatusObject =>
  refusal(status.RESOURCE_EXHAUSTED, 'LIMIT_EXCEEDED', `${what}, which is the limit.`);

/** grpc-js has one message size for a whole server, and holds each message until it is whole. */
function limitBytes(call: ServerInterceptingCallInterface, maxBytes: number): void {
  const stream = required(http2StreamOf(call), "a call's HTTP/2 stream");
  let bytes = 0;
  stream.on('data', function count(chunk: Buffer) {
    bytes += chunk.length;
    if (bytes <= maxBytes) return;
    stream.off('data', count);
    call.sendStatus(pastLimit(`The call has sent over ${maxBytes} bytes`));
    // On Node 22, closing a stream while its bytes are being read loses the status.
    setImmediate(() => stream.close());
  });
}

/** The first of the limits that applies to a call counts it. */
export function limitCalls(callLimits: readonly CallLimit[]): ServerInterceptor {
  const counters = callLimits.map((limit) => ({ ...limit, open: 0 }));
  return ({ path }, call) => {
    const counter = counters.find(({ appliesTo }) => appliesTo(path));
    if (!counter) return new ServerInterceptingCall(call);
    let counted = false;
    return new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata(metadata, next) {
            const { open, maxOpen, what, maxBytes } = counter;
            if (open >= maxOpen) {
              call.sendStatus(pastLimit(`The node has ${open} ${what}`));
              return;
            }
            counter.open++;
            counted = true;
            if (maxBytes !== undefined) limitBytes(call, maxBytes);
            next(metadata);
          },
          // This comes once, however the call ends.
          onCancel() {
            if (counted) counter.open--;
          },
        }),
    });
  };
}
