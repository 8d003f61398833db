import { ServerInterceptingCall, type ServerInterceptor } from '@grpc/grpc-js';
import { assert } from '../../common/assert.js';

/**
 * Has a compressed message refused with UNIMPLEMENTED. grpc-js would unpack all that arrive at once,
 * each up to the size limit, so that a megabyte could take a gigabyte. It has no option against
 * that, so we make the call's encoding one that it does not know. This must be the first interceptor.
 */
export const refuseCompression: ServerInterceptor = (_method, call) => {
  assert('incomingEncoding' in call, "grpc-js keeps a call's encoding where it did");
  if (call.incomingEncoding !== 'identity') {
    call.incomingEncoding = `${String(call.incomingEncoding)}: send it uncompressed`;
  }
  return new ServerInterceptingCall(call);
};
