import type { Http2Session, ServerHttp2Stream } from 'node:http2';
import type { ServerDuplexStream } from '@grpc/grpc-js';
import { limits } from '../../protocol/limits.js';

/** How much the other end may send before it hears from us. */
export const WINDOW_BYTES = 4 * limits.batchBytes;

const widened = new WeakSet<Http2Session>();

/** How grpc-js links a call to its HTTP/2 stream, through any interceptors. */
interface CallLayer {
  readonly call?: CallLayer;
  readonly nextCall?: CallLayer;
  readonly stream?: ServerHttp2Stream;
}

export function http2StreamOf(call: object): ServerHttp2Stream | undefined {
  let layer: CallLayer | undefined = call;
  while (layer && !layer.stream) layer = layer.call ?? layer.nextCall;
  return layer?.stream;
}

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
