/** What guards each of a node's two gRPC ports. */
import { limits } from '../../protocol/limits.js';
import { CoordinatorServiceService } from '../../protocol/wire.js';
import type { NodeConfig } from '../config/load-config.js';
import { peerServerOptions } from '../peers/connection.js';
import { clientPortAccess } from '../security/access.js';
import { limitCalls, requireTokens } from '../security/guard-calls.js';
import type { Security } from '../security/security.js';
import { GrpcPort } from './port.js';
import { refuseCompression } from './refuse-compression.js';

/** Room beside the sessions: to tell a client that the node is full, and for single calls. */
const SPARE_SOCKETS = 1000;
const PUBLIC_CALL_BYTES = 4096;
/** A peer has one for Raft, and one for each admin call that it is passing on. */
const MAX_PEER_SOCKETS = 10_000;

export function createClientPort(config: NodeConfig, { gate, certificate }: Security): GrpcPort {
  const tokens = config.security.tokens ? [requireTokens(gate, clientPortAccess)] : [];
  const maxSockets = config.maxConnections + SPARE_SOCKETS;
  const counting = limitCalls([
    {
      what: 'clients (maxConnections)',
      appliesTo: (path) => path === CoordinatorServiceService.session.path,
      maxOpen: config.maxConnections,
    },
    {
      what: 'open calls that need no token',
      appliesTo: (path) => clientPortAccess(path) === 'public',
      maxOpen: maxSockets,
      maxBytes: PUBLIC_CALL_BYTES,
    },
  ]);
  return new GrpcPort({
    certificate,
    maxSockets,
    grpc: {
      // In this order, so that only a caller with a token is counted.
      interceptors: [refuseCompression, ...tokens, counting],
      'grpc.max_receive_message_length': limits.messageBytes,
      'grpc.max_send_message_length': limits.messageBytes,
      // Frees the connections of machines that vanished.
      'grpc.keepalive_time_ms': 30_000,
      'grpc.keepalive_timeout_ms': 20_000,
    },
  });
}

/** Every service on this port trusts its caller to have checked the rights of whoever asked. */
export function createPeerPort(config: NodeConfig, { gate, peerCertificate }: Security): GrpcPort {
  const guarded = config.security.peerTokenFile !== undefined;
  return new GrpcPort({
    certificate: peerCertificate,
    maxSockets: MAX_PEER_SOCKETS,
    grpc: {
      ...peerServerOptions,
      interceptors: [refuseCompression, ...(guarded ? [requireTokens(gate, () => 'peer')] : [])],
    },
  });
}
