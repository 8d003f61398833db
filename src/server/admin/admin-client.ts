import {
  Client,
  Metadata,
  status,
  type ChannelCredentials,
  type ChannelOptions,
  type ServiceError,
} from '@grpc/grpc-js';
import { Credentials } from '../../protocol/credentials.js';
import { limits } from '../../protocol/limits.js';
import { AdminServiceService } from './wire.js';

type Methods = typeof AdminServiceService;
export type AdminMethod = keyof Methods;
export type AdminRequest<Method extends AdminMethod> = ReturnType<
  Methods[Method]['requestDeserialize']
>;
export type AdminResponse<Method extends AdminMethod> = ReturnType<
  Methods[Method]['responseDeserialize']
>;

/** A failed admin call, with its gRPC status. */
export class AdminError extends Error {
  readonly code: status;

  constructor(code: status, message: string) {
    super(message);
    this.code = code;
  }

  /** True if the same call may succeed a moment later. */
  get transient(): boolean {
    return this.code === status.UNAVAILABLE || this.code === status.DEADLINE_EXCEEDED;
  }
}

const CHANNEL_OPTIONS: ChannelOptions = {
  // A shared connection would remember a failure, and refuse to try again for a while.
  'grpc.use_local_subchannel_pool': 1,
  'grpc.max_receive_message_length': limits.messageBytes,
  'grpc.enable_http_proxy': 0,
  'grpc.service_config_disable_resolution': 1,
};

function failureOf(error: ServiceError | null, address: string): AdminError {
  // We cancel no call, so the node did, as its port closed.
  if (error?.code === status.CANCELLED) {
    return new AdminError(status.UNAVAILABLE, `The node at ${address} stopped before it answered.`);
  }
  return new AdminError(error?.code ?? status.UNKNOWN, error?.details ?? 'No answer.');
}

/** Makes one call, on a connection of its own. It rejects with an AdminError. */
export function callAdmin<Method extends AdminMethod>(
  address: string,
  method: Method,
  request: AdminRequest<Method>,
  timeoutMs: number,
  credentials: ChannelCredentials = new Credentials(),
): Promise<AdminResponse<Method>> {
  const { path, requestSerialize, responseDeserialize } = AdminServiceService[method];
  // Without the scheme, a host named "unix" would be taken for a socket file.
  const client = new Client(`dns:${address}`, credentials, CHANNEL_OPTIONS);
  return new Promise((resolve, reject) => {
    client.makeUnaryRequest(
      path,
      requestSerialize as (request: AdminRequest<Method>) => Buffer,
      responseDeserialize as (bytes: Buffer) => AdminResponse<Method>,
      request,
      new Metadata(),
      { deadline: Date.now() + timeoutMs },
      (error, response) => {
        client.close();
        if (response !== undefined) resolve(response);
        else reject(failureOf(error, address));
      },
    );
  });
}
