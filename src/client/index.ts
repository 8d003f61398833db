export { Client, connect } from './client.js';
export {
  NeedsAttentionError,
  QuorateError,
  type QuorateErrorCode,
  type QuorateErrorOptions,
} from './errors.js';
export type { ConnectOptions } from './settings.js';
export type * from './types.js';
export { XID_HEADER, type XidHeaderValue } from './xid-header.js';
