import { type ClientDuplexStream, status as grpcStatus, type StatusObject } from '@grpc/grpc-js';
import { callSession } from '../../protocol/session-codec.js';
import type { ClientBatch, ServerBatch } from '../../protocol/wire.js';
import type { RaftMessage } from '../../raft/messages.js';
import type { Log } from '../node/ports.js';
import type { Dial } from './connection.js';
import { type Greeting, type Refusal, refusalIn, writeGreeting } from './handshake.js';
import { Outbox } from './outbox.js';
import {
  type Peer,
  type PeerServiceClient,
  PeerServiceService,
  type RaftBatch,
  type Welcome,
} from './wire.js';

const FIRST_RETRY_MS = 25;
const LONGEST_RETRY_MS = 500;
/** Bounds an attempt whose packets vanish, which TCP would keep up for minutes. */
const WELCOME_TIMEOUT_MS = 5000;
/** Nodes that start together miss each other at first, which is not worth a log line. */
const QUIET_START_MS = 5000;

interface LinkOptions {
  readonly dial: Dial;
  readonly log: Log;
  readonly greet: (callee: Peer) => Greeting;
  readonly onRefusal: (refusal: Refusal, greeting: Greeting) => void;
}

interface Connection {
  readonly client: PeerServiceClient;
  readonly call: ClientDuplexStream<RaftBatch, Welcome>;
  readonly outbox: Outbox;
}

/** The details of a stream that ended cleanly are "OK", which explains nothing. */
function causeOf({ code, details }: StatusObject): string {
  return code === grpcStatus.OK ? 'it closed the stream, as a node does when it stops' : details;
}

/** The way to one peer: a stream that is kept open, so that an election never waits for one. */
export class Link {
  readonly peer: Peer;
  readonly #options: LinkOptions;
  readonly #quietUntilMs = performance.now() + QUIET_START_MS;
  #connection: Connection | undefined;
  /** Gives up on the connection while there is one, and makes the next one while there is none. */
  #timer: NodeJS.Timeout | undefined;
  #retryMs = FIRST_RETRY_MS;
  /** Only a change is logged. */
  #state: 'new' | 'up' | 'down' = 'new';

  constructor(peer: Peer, options: LinkOptions) {
    this.peer = peer;
    this.#options = options;
    this.connect();
  }

  /** Messages are dropped while there is no connection. */
  send(message: RaftMessage): void {
    this.#connection?.outbox.add(message);
  }

  forward(): ClientDuplexStream<ClientBatch, ServerBatch> | undefined {
    if (!this.#connection) return undefined;
    const greeting = writeGreeting(this.#options.greet(this.peer));
    return callSession(this.#connection.client, PeerServiceService.forward, greeting);
  }

  /** Skips the rest of the pause between attempts. */
  connect(): void {
    if (this.#connection) return;
    clearTimeout(this.#timer);
    const greeting = this.#options.greet(this.peer);
    const client = this.#options.dial(this.peer.peerAddress);
    const call = client.replicate(writeGreeting(greeting));
    const outbox = new Outbox((batch, done) => call.write(batch, done));
    const connection = { client, call, outbox };
    this.#connection = connection;
    this.#timer = setTimeout(() => this.#retry('it does not answer'), WELCOME_TIMEOUT_MS);

    call.on('data', () => {
      if (this.#connection === connection) this.#welcomed();
    });
    // The status tells the same, and comes for a clean end too.
    call.on('error', () => undefined);
    call.on('status', (status: StatusObject) => {
      if (this.#connection !== connection) return;
      const refusal = refusalIn(status);
      this.#retry(refusal ? undefined : causeOf(status));
      if (refusal) this.#options.onRefusal(refusal, greeting);
    });
  }

  close(): void {
    clearTimeout(this.#timer);
    const connection = this.#connection;
    this.#connection = undefined;
    connection?.outbox.clear();
    connection?.call.cancel();
    connection?.client.close();
  }

  #welcomed(): void {
    clearTimeout(this.#timer);
    this.#retryMs = FIRST_RETRY_MS;
    const { id, peerAddress } = this.peer;
    if (this.#state === 'down') {
      this.#options.log.info({ peer: id }, `Connected to node ${id} at ${peerAddress}.`);
    }
    this.#state = 'up';
  }

  #retry(cause: string | undefined): void {
    this.close();
    const worthSaying =
      this.#state === 'up' || (this.#state === 'new' && performance.now() > this.#quietUntilMs);
    if (worthSaying && cause !== undefined) {
      const { id, peerAddress } = this.peer;
      this.#options.log.warn({ peer: id, cause }, `Cannot reach node ${id} at ${peerAddress}.`);
      this.#state = 'down';
    }
    this.#timer = setTimeout(() => this.connect(), this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, LONGEST_RETRY_MS);
  }
}
