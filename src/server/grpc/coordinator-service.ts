/** The gRPC front door for services. It translates, and leaves every rule to the node. */
import {
  Metadata,
  status,
  type handleUnaryCall,
  type Server,
  type ServerDuplexStream,
  type StatusObject,
} from '@grpc/grpc-js';
import { servedSession } from '../../protocol/session-codec.js';
import {
  CoordinatorServiceService,
  ErrorCode,
  type Failure,
  type Request,
  type ServerBatch,
} from '../../protocol/wire.js';
import type { Channel, OpenSession } from '../node/ports.js';
import { cut } from '../node/text.js';
import { decodeClientBatch, describeUndecodable, type DecodedBatch } from './decode-batch.js';
import { serveSession } from './stream-channel.js';
import { UnarySession } from './unary-session.js';
import { widenWindow } from './widen-window.js';

type Operation = NonNullable<Request['operation']>;
type CodeName = keyof typeof ErrorCode;

const GRPC_CODES: Record<CodeName, status> = {
  UNSPECIFIED: status.UNKNOWN,
  UNRECOGNIZED: status.UNKNOWN,
  INVALID_ARGUMENT: status.INVALID_ARGUMENT,
  LOCK_CONFLICT: status.ABORTED,
  DEADLOCK: status.ABORTED,
  ROLLED_BACK: status.FAILED_PRECONDITION,
  NOT_ACTIVE: status.FAILED_PRECONDITION,
  UNAVAILABLE: status.UNAVAILABLE,
  OVERLOADED: status.RESOURCE_EXHAUSTED,
  LIMIT_EXCEEDED: status.RESOURCE_EXHAUSTED,
  UNAUTHENTICATED: status.UNAUTHENTICATED,
};

/** The details travel in a header, which gRPC libraries cap at about 8 KiB once escaped. */
const MAX_DETAILS_LENGTH = 600;

function toStatus({ code, message }: Failure): StatusObject {
  const names = Object.keys(ErrorCode) as CodeName[];
  const name = names.find((candidate) => ErrorCode[candidate] === code) ?? 'UNSPECIFIED';
  const metadata = new Metadata();
  metadata.set('quorate-code', name);
  return { code: GRPC_CODES[name], details: cut(message, MAX_DETAILS_LENGTH), metadata };
}

const NOT_SERVING: Failure = {
  code: ErrorCode.UNAVAILABLE,
  message: 'This node is stopping, or not yet part of a cluster. Try another node.',
};

const UNARY_METHODS = [
  'begin',
  'register',
  'report',
  'checkLocks',
  'commit',
  'rollback',
  'status',
  'startSaga',
  'readSaga',
] as const satisfies Operation['$case'][];

export class CoordinatorFrontDoor {
  readonly #streams = new Set<Channel<ServerBatch>>();
  #node: { open: OpenSession; unary: UnarySession } | undefined;

  constructor(server: Server) {
    const { session } = CoordinatorServiceService;
    server.addService(
      { session: { ...servedSession(session), requestDeserialize: decodeClientBatch } },
      { session: (call: ServerDuplexStream<DecodedBatch, ServerBatch>) => this.#stream(call) },
    );
    for (const name of UNARY_METHODS) {
      // The handler decodes, since grpc-js would call a failure to do so an internal error.
      const method = {
        ...CoordinatorServiceService[name],
        requestDeserialize: (raw: Buffer) => raw,
      };
      server.addService({ [name]: method }, { [name]: this.#unary(name) });
    }
  }

  /** Calls are turned away until this, and after `dismissStreams`. */
  open(open: OpenSession): void {
    this.#node = { open, unary: new UnarySession(open) };
  }

  /** Sends the clients to other nodes. Unary calls that have begun still get their answers. */
  dismissStreams(): void {
    this.#node = undefined;
    for (const client of this.#streams) client.close();
  }

  #stream(call: ServerDuplexStream<DecodedBatch, ServerBatch>): void {
    const node = this.#node;
    if (node === undefined) {
      call.emit('error', toStatus(NOT_SERVING));
      return;
    }
    widenWindow(call);
    serveSession(call, (client) => {
      this.#streams.add(client);
      const session = node.open(client);
      return {
        send(batch: DecodedBatch) {
          if (batch.rejections) client.send({ replies: batch.rejections, tasks: [] });
          if (batch.fault === undefined) session.send(batch);
          else
            call.emit(
              'error',
              toStatus({ code: ErrorCode.INVALID_ARGUMENT, message: batch.fault }),
            );
        },
        close: () => {
          this.#streams.delete(client);
          session.close();
        },
      };
    });
  }

  #unary(name: (typeof UNARY_METHODS)[number]): handleUnaryCall<Buffer, unknown> {
    return ({ request }, respond) => {
      let operation: Operation;
      try {
        const value = CoordinatorServiceService[name].requestDeserialize(request);
        operation = { $case: name, value } as Operation;
      } catch (error) {
        const message = describeUndecodable(error);
        respond(toStatus({ code: ErrorCode.INVALID_ARGUMENT, message }));
        return;
      }
      if (this.#node === undefined) respond(toStatus(NOT_SERVING));
      this.#node?.unary.ask(operation, (result) => {
        if (result?.$case === 'failure') respond(toStatus(result.value));
        else respond(null, result?.value);
      });
    };
  }
}
