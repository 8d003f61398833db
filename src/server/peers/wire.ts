export * from '../../protocol/generated/quorate/v1/raft.js';

/** Raised when nodes of two versions could no longer work together. */
export const PEER_PROTOCOL_VERSION = 1;
