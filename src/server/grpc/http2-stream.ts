import type { ServerHttp2Stream } from 'node:http2';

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
