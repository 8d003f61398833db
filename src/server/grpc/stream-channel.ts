/**
 * Carries a session over a gRPC duplex stream, at either end. Empty batches are delivered too: a
 * leader greets a forwarded session with one.
 */
import type { Readable, Writable } from 'node:stream';
import { status, type ClientDuplexStream, type ServerDuplexStream } from '@grpc/grpc-js';
import { limits } from '../../protocol/limits.js';
import type { ClientBatch, ServerBatch } from '../../protocol/wire.js';
import type { Channel, OpenSession } from '../node/ports.js';
import {
  emptyClientBatch,
  emptyServerBatch,
  splitClientBatch,
  splitServerBatch,
  type SizedBatch,
} from './split-batch.js';

export interface StreamLimits {
  /** The other end is taken for dead after sending nothing for this long. */
  readonly silenceMs: number;
  /** The session is closed when this much is waiting for the other end to read it. */
  readonly backlogBytes: number;
}

const defaultLimits: StreamLimits = {
  silenceMs: 5000,
  // A forwarded session may rightly have twice its limit of requests unanswered.
  backlogBytes: 3 * limits.requestBytesPerSession,
};

/** A heartbeat goes out after one whole tick without a batch, so gaps stay within two. */
const TICK_MS = limits.heartbeatMs / 2;

/** What differs between the two ends. */
interface End<Outgoing> {
  split(batch: Outgoing): SizedBatch<Outgoing>[];
  heartbeat(): Outgoing;
  /** Whether to stop reading while output is backed up. If both ends did, they could deadlock. */
  readonly pushesBack: boolean;
  hangUp(fault: string | undefined): void;
}

class StreamChannel<Incoming, Outgoing> implements Channel<Outgoing> {
  readonly #stream: Readable & Writable;
  readonly #end: End<Outgoing>;
  readonly #limits: StreamLimits;
  readonly #timer: NodeJS.Timeout;
  /** Kept apart from the stream's own buffer, so that closing frees it. */
  #backlog: SizedBatch<Outgoing>[] = [];
  #backlogBytes = 0;
  #writingBytes = 0;
  #sentThisTick = false;
  /** Counted in ticks, not by the clock, so that our own stalls are not held against the peer. */
  #silentTicks = 0;
  #receiver: Channel<Incoming> | undefined;
  #closed = false;

  constructor(stream: Readable & Writable, end: End<Outgoing>, streamLimits: StreamLimits) {
    this.#stream = stream;
    this.#end = end;
    this.#limits = streamLimits;
    this.#timer = setInterval(() => this.#tick(), TICK_MS).unref();
    for (const event of ['end', 'error', 'close']) stream.on(event, () => this.close());
  }

  deliverTo(receiver: Channel<Incoming>): void {
    if (this.#closed) receiver.close();
    else this.#receiver = receiver;
    this.#stream.on('data', (batch: Incoming) => {
      this.#silentTicks = 0;
      this.#receiver?.send(batch);
    });
  }

  send(batch: Outgoing): void {
    if (this.#closed) return;
    this.#sentThisTick = true;
    for (const part of this.#end.split(batch)) {
      this.#backlog.push(part);
      this.#backlogBytes += part.bytes;
    }
    this.#flush();
  }

  close(fault?: string): void {
    if (this.#closed) return;
    this.#closed = true;
    clearInterval(this.#timer);
    this.#backlog = [];
    const receiver = this.#receiver;
    this.#receiver = undefined;
    this.#end.hangUp(fault);
    this.#stream.resume();
    receiver?.close();
  }

  #flush(): void {
    while (this.#writingBytes < limits.batchBytes) {
      const part = this.#backlog.shift();
      if (part === undefined) break;
      const { bytes } = part;
      this.#backlogBytes -= bytes;
      this.#writingBytes += bytes;
      this.#stream.write(part.batch, () => this.#written(bytes));
    }
    if (!this.#end.pushesBack) return;
    if (this.#backlog.length > 0) this.#stream.pause();
    else if (this.#stream.isPaused()) this.#stream.resume();
  }

  #written(bytes: number): void {
    this.#writingBytes -= bytes;
    if (this.#closed) return;
    // We cannot hear a peer while we do not read, but one that takes our output is alive.
    if (this.#stream.isPaused()) this.#silentTicks = 0;
    this.#flush();
  }

  #tick(): void {
    const { silenceMs, backlogBytes } = this.#limits;
    if (++this.#silentTicks * TICK_MS > silenceMs) {
      this.close(
        this.#stream.isPaused()
          ? `The session read nothing for ${silenceMs} ms.`
          : `The session sent nothing for ${silenceMs} ms. ` +
              `Send a batch, empty if need be, every ${limits.heartbeatMs} ms.`,
      );
    } else if (this.#backlogBytes > backlogBytes) {
      this.close(`The session reads too slowly: over ${backlogBytes} bytes were waiting for it.`);
    } else if (this.#sentThisTick) {
      this.#sentThisTick = false;
    } else if (this.#writingBytes === 0) {
      this.send(this.#end.heartbeat());
    }
  }
}

/** The server's end: runs the session that `open` gives over an incoming call. */
export function serveSession(
  call: ServerDuplexStream<ClientBatch, ServerBatch>,
  open: OpenSession,
  streamLimits: StreamLimits = defaultLimits,
): void {
  const end: End<ServerBatch> = {
    split: splitServerBatch,
    heartbeat: emptyServerBatch,
    pushesBack: true,
    hangUp(fault) {
      // grpc-js turns an error event into the call's status.
      if (fault !== undefined) call.emit('error', { code: status.UNAVAILABLE, details: fault });
      else if (!call.destroyed) call.end();
    },
  };
  const client = new StreamChannel<ClientBatch, ServerBatch>(call, end, streamLimits);
  call.on('cancelled', () => client.close());
  client.deliverTo(open(client));
}

/**
 * The caller's end: delivers what the server sends to `client`, and returns the way to the server.
 * If the call fails, `client` is closed: later, never inside this function.
 */
export function dialSession(
  call: ClientDuplexStream<ClientBatch, ServerBatch>,
  client: Channel<ServerBatch>,
  streamLimits: StreamLimits = defaultLimits,
): Channel<ClientBatch> {
  const end: End<ClientBatch> = {
    split: splitClientBatch,
    heartbeat: emptyClientBatch,
    pushesBack: false,
    hangUp: () => call.cancel(),
  };
  const server = new StreamChannel<ServerBatch, ClientBatch>(call, end, streamLimits);
  server.deliverTo(client);
  return server;
}
