export { Client, connect } from './client.js';
export type { TlsOptions } from './credentials.js';
export {
  NeedsAttentionError,
  QuorateError,
  type QuorateErrorCode,
  type QuorateErrorOptions,
} from './errors.js';
export { type XidMiddleware, xidMiddleware } from './propagation/express.js';
export { type XidPlugin, xidPlugin } from './propagation/fastify.js';
export { xidFetch } from './propagation/fetch.js';
export { xidClientInterceptor, xidServerInterceptor } from './propagation/grpc.js';
export type * from './saga/types.js';
export { NonRetryableError } from './saga/values.js';
export type { ConnectOptions } from './settings.js';
export type * from './tcc/types.js';
export type * from './types.js';
export { XID_HEADER, type XidHeaderValue } from './xid-header.js';
