import { connect, type Socket } from 'node:net';
import type { StatusObject } from '@grpc/grpc-js';
import { type CredentialSource, Credentials, isDenial } from '../../protocol/credentials.js';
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
  credentials: CredentialSource,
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
  // grpc-js only closes a connection politely, which a frozen node never completes: each attempt to
  // reach it would leak a file descriptor.
  const sockets: Socket[] = [];
  let client: CoordinatorServiceClient | undefined;
  probe.on('error', (error: NodeJS.ErrnoException) => failed(error.code ?? error.message));
  probe.on('connect', () => {
    const ip = probe.remoteAddress ?? target.host;
    probe.destroy();
    try {
      client = new CoordinatorServiceClient(
        `${ip.includes(':') ? `ipv6:[${ip}]` : `ipv4:${ip}`}:${target.port}`,
        new Credentials({ ...credentials, onSocket: (socket) => sockets.push(socket) }),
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

/** Why a node that is up will not have this client. */
export type Refusal = 'UNAUTHENTICATED' | 'LIMIT_EXCEEDED';

export function refusalIn({ code, metadata }: Partial<StatusObject>): Refusal | undefined {
  if (isDenial(code)) return 'UNAUTHENTICATED';
  return metadata?.get('quorate-code')[0] === 'LIMIT_EXCEEDED' ? 'LIMIT_EXCEEDED' : undefined;
}
