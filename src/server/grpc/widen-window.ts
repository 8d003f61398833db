import type { Http2Session } from 'node:http2';
import type { ServerDuplexStream } from '@grpc/grpc-js';
import { limits } from '../../protocol/limits.js';
import { http2StreamOf } from './http2-stream.js';

/** How much the other end may send before it hears from us. */
export const WINDOW_BYTES = 4 * limits.batchBytes;

const widened = new WeakSet<Http2Session>();

/**
 * Widens the flow-control window of the connection that a call came on. HTTP/2 starts with 64 KiB,
 * which is then all that arrives in a round trip, or in a turn of a busy event loop. grpc-js has an
 * option for this only on clients, so we reach into the call. If that ever fails, it costs speed.
 */
export function widenWindow<In, Out>(call: ServerDuplexStream<In, Out>): void {
  const session = http2StreamOf(call)?.session;
  if (!session || session.destroyed || widened.has(session)) return;
  widened.add(session);
  session.settings({ initialWindowSize: WINDOW_BYTES });
  session.setLocalWindowSize(WINDOW_BYTES);
}
