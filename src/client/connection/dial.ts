import { connect, type Socket } from 'node:net';
import { type ChannelCredentials, credentials } from '@grpc/grpc-js';
import { limits } from '../../protocol/limits.js';
import { CoordinatorServiceClient } from '../../protocol/wire.js';
import { parseAddress } from '../arguments.js';

const CHANNEL_OPTIONS = {
  'grpc.max_receive_message_length': limits.messageBytes,
  'grpc.max_send_message_length': limits.messageBytes,
  // A shared subchannel would bring along grpc-js's back-off, which starts at a second.
  'grpc.use_local_subchannel_pool': 1,
  'grpc.enable_retries': 0,
  'grpc.enable_channelz': 0,
  'grpc.enable_http_proxy': 0,
  'grpc-node.flow_control_window': 4 * limits.batchBytes,
};

/**
 * Makes a gRPC client for one node, and returns the function that hangs up. That leaves no socket
 * behind, whatever state the node is in. Neither callback is called from inside this function.
 */
export function dial(
  address: string,
  reached: (client: CoordinatorServiceClient) => void,
  failed: (reason: string) => void,
): () => void {
  const target = parseAddress(address);
  if (!target) {
    queueMicrotask(() => failed('it is not a host:port address'));
    return () => undefined;
  }

  // grpc-js cannot abort a TCP connect, so one to an address that drops packets would keep the
  // process alive for minutes after `close`. It is only given an IP address that has just answered.
  const probe = connect(target);
  const sockets: Socket[] = [];
  let client: CoordinatorServiceClient | undefined;
  probe.on('error', (error: NodeJS.ErrnoException) => failed(error.code ?? error.message));
  probe.on('connect', () => {
    const ip = probe.remoteAddress ?? target.host;
    probe.destroy();
    try {
      client = new CoordinatorServiceClient(
        `${ip.includes(':') ? `ipv6:[${ip}]` : `ipv4:${ip}`}:${target.port}`,
        collectingSockets(credentials.createInsecure(), sockets),
        { ...CHANNEL_OPTIONS, 'grpc.default_authority': address },
      );
      reached(client);
    } catch (error) {
      failed(String(error));
    }
  });

  return () => {
    probe.destroy();
    client?.close();
    // Not at once, since this may be running inside one of the socket's own callbacks.
    setImmediate(() => {
      for (const socket of sockets) socket.destroy();
    });
  };
}

/**
 * grpc-js only closes a connection politely, which a frozen node never completes: each attempt to
 * reach it would leak a file descriptor. Credentials are the one place where the socket is shown.
 */
function collectingSockets(base: ChannelCredentials, sockets: Socket[]): ChannelCredentials {
  const createConnector = base._createSecureConnector.bind(base);
  base._createSecureConnector = (...parameters) => {
    const connector = createConnector(...parameters);
    const secure = connector.connect.bind(connector);
    connector.connect = (socket) => {
      sockets.push(socket);
      return secure(socket);
    };
    return connector;
  };
  return base;
}
