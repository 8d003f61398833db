import type { ChannelCredentials, ChannelOptions, ServerOptions } from '@grpc/grpc-js';
import { limits } from '../../protocol/limits.js';
import { WINDOW_BYTES } from '../grpc/widen-window.js';
import { PeerServiceClient } from './wire.js';

const bothEnds = {
  // The largest request becomes a log entry, which then travels with others.
  'grpc.max_receive_message_length': 2 * limits.messageBytes,
  'grpc.max_send_message_length': 2 * limits.messageBytes,
  // Raft's timeouts deal with a silent peer. This is to replace the dead connection to it.
  'grpc.keepalive_time_ms': 2000,
  'grpc.keepalive_timeout_ms': 5000,
} as const;

export const peerServerOptions: ServerOptions = bothEnds;

export const peerChannelOptions: ChannelOptions = {
  ...bothEnds,
  // With the shared pool, a new client would inherit an old connection and its back-off.
  'grpc.use_local_subchannel_pool': 1,
  'grpc.initial_reconnect_backoff_ms': 50,
  'grpc.max_reconnect_backoff_ms': 500,
  'grpc.dns_min_time_between_resolutions_ms': 500,
  'grpc.service_config_disable_resolution': 1,
  'grpc.enable_retries': 0,
  // Only here: on a server, this would also keep `forceShutdown` from closing connections.
  'grpc.enable_channelz': 0,
  'grpc-node.flow_control_window': WINDOW_BYTES,
  // A proxy in the environment is meant for the outside world.
  'grpc.enable_http_proxy': 0,
};

/** Makes a client with a connection of its own, so a host name is resolved afresh each time. */
export type Dial = (peerAddress: string) => PeerServiceClient;

export function dialWith(credentials: ChannelCredentials): Dial {
  // Without the scheme, gRPC would take a host called `unix` or `dns` for one.
  return (peerAddress) =>
    new PeerServiceClient(`dns:${peerAddress}`, credentials, peerChannelOptions);
}
