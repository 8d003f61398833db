import type { Socket } from 'node:net';
import { errorMessage } from '../../common/error-message.js';
import { limits } from '../../protocol/limits.js';
import { formatAddress } from '../config/values.js';
import type { Log, OpenSession } from '../node/ports.js';
import { SeataClient } from './client.js';
import { Outbox } from './outbox.js';
import { answer, isRequest, type SeataRequest } from './requests.js';
import { isAtLeast } from './wire/codes.js';
import { ProtocolError } from './wire/fields.js';
import { FrameReader, MAX_FRAME_BYTES, type Frame } from './wire/frames.js';
import type { Bundle, Message } from './wire/messages.js';

/** The release of Seata whose protocol we speak. Clients show it in their logs. */
const SERVER_VERSION = '2.1.0';

/** Until it has registered, a connection can make us hold no more than this. */
const FIRST_FRAME_BYTES = 1024 * 1024;
/** With this much unanswered, we stop reading until some of it is answered. */
const MAX_REQUESTS = 8192;
const MAX_REQUEST_BYTES = 32 * 1024 * 1024;
/** A client pings after 5 seconds of silence. */
export const IDLE_LIMIT_MS = 30_000;

/** One TCP connection from a Seata client. A fault in what it sends closes it, and nothing else. */
export class Connection {
  readonly #socket: Socket;
  readonly #openSession: OpenSession;
  readonly #log: Log;
  readonly #quietLog: Log;
  readonly #address: string;
  readonly #reader = new FrameReader();
  readonly #outbox = new Outbox(() => setImmediate(() => this.#flush()));
  readonly #idleTimer: NodeJS.Timeout;
  #client: SeataClient | undefined;
  #requests = 0;
  #requestBytes = 0;

  /** `quietLog` is shared by the port's connections, since a client that is closed comes back at once. */
  constructor(socket: Socket, openSession: OpenSession, log: Log, quietLog: Log) {
    this.#socket = socket;
    this.#openSession = openSession;
    this.#log = log;
    this.#quietLog = quietLog;
    const { remoteAddress = '', remotePort = 0 } = socket;
    this.#address = formatAddress({ host: remoteAddress, port: remotePort });
    this.#idleTimer = setTimeout(() => {
      this.#fail(`Nothing was read from it for ${IDLE_LIMIT_MS / 1000} seconds.`);
    }, IDLE_LIMIT_MS);
    socket.on('data', (chunk: Buffer) => {
      this.#idleTimer.refresh();
      this.#reader.push(chunk);
      this.#read();
    });
    socket.on('drain', () => this.#read());
    socket.on('close', () => {
      clearTimeout(this.#idleTimer);
      this.#client?.close();
    });
  }

  /** Undefined until the client has registered. */
  get client(): SeataClient | undefined {
    return this.#client;
  }

  /** Whether the client is waiting for an answer. */
  get busy(): boolean {
    return this.#requests > 0 || !this.#outbox.empty || this.#socket.writableLength > 0;
  }

  #read(): void {
    const socket = this.#socket;
    try {
      while (!socket.destroyed) {
        const full = this.#requests >= MAX_REQUESTS || this.#requestBytes >= MAX_REQUEST_BYTES;
        if (full || socket.writableNeedDrain) return void socket.pause();
        const next = this.#reader.next(this.#client ? MAX_FRAME_BYTES : FIRST_FRAME_BYTES);
        if (!next) return void socket.resume();
        this.#receive(next.frame, next.byteLength);
      }
    } catch (error) {
      this.#fail(errorMessage(error));
    }
  }

  #receive({ kind, id, body }: Frame, byteLength: number): void {
    if (kind === 'ping') this.#outbox.add({ kind: 'pong', id });
    if (!body) return;
    if (body.type === 'register-tm' || body.type === 'register-rm') return this.#register(id, body);
    const client = this.#client;
    if (!client) throw new ProtocolError(`It sent ${body.type} before it registered.`);

    if ('messages' in body) {
      const requests = body.messages.filter(isRequest);
      if (body.type !== 'merged' || requests.length < body.messages.length) {
        throw new ProtocolError(`It sent a ${body.type} frame that holds more than requests.`);
      }
      this.#track(requests.length, byteLength, this.#answerMerged(client, id, requests, body.ids));
    } else if (body.type === 'branch-commit-result' || body.type === 'branch-rollback-result') {
      client.receive(id, body);
    } else if (isRequest(body)) {
      const answered = answer(client, body).then((result) => result && this.#respond(id, result));
      this.#track(1, byteLength, answered);
    } else {
      throw new ProtocolError(`It sent ${body.type}, which only a coordinator sends.`);
    }
  }

  #register(id: number, request: Message<'register-tm' | 'register-rm'>): void {
    const { version, application, group } = request;
    if ([version, application, group].some((name) => name.length > limits.nameLength)) {
      throw new ProtocolError(
        `It registered under a name of over ${limits.nameLength} characters.`,
      );
    }
    const fields = { application, version, from: this.#address };
    if (!this.#client) {
      const role = request.type === 'register-tm' ? 'TM' : 'RM';
      this.#log.info(fields, `A Seata ${role} has registered`);
      if (role === 'TM' && !isAtLeast(version, 1, 7)) {
        this.#log.warn(
          fields,
          'A Seata TM before 1.7 takes any answer to a commit for success, so it will wait in ' +
            'vain whenever its transaction was rolled back. Upgrade the client.',
        );
      }
    }
    const client = (this.#client ??= new SeataClient({
      identity: { version, application, group },
      address: this.#address,
      openSession: this.#openSession,
      send: (frame) => this.#outbox.add(frame),
    }));
    if (request.type === 'register-rm') client.announce(request.resourceIds);
    if (client.resources.full) throw new ProtocolError('It has too many resources.');
    this.#respond(id, { type: `${request.type}-result`, accepted: 1, version: SERVER_VERSION });
  }

  /** Where the client can take them one by one, no result waits for a slower one. */
  async #answerMerged(
    client: SeataClient,
    id: number,
    requests: readonly SeataRequest[],
    ids: readonly number[],
  ): Promise<void> {
    const separately = ids.length > 0 && isAtLeast(client.identity.version, 1, 5);
    const results = await Promise.all(
      requests.map(async (request, position) => {
        const result = await answer(client, request);
        const own = separately ? ids[position] : undefined;
        if (result && own !== undefined) this.#outbox.addMergedResult(id, own, result);
        return result;
      }),
    );
    if (!separately && results.every((result) => result !== undefined)) {
      this.#respond(id, { type: 'merge-result', messages: results, ids: [] });
    }
  }

  #track(count: number, byteLength: number, answered: Promise<unknown>): void {
    this.#requests += count;
    this.#requestBytes += byteLength;
    answered.then(
      () => {
        this.#requests -= count;
        this.#requestBytes -= byteLength;
        if (this.#socket.isPaused()) this.#read();
      },
      (error: unknown) => this.#fail(errorMessage(error)),
    );
  }

  #respond(id: number, body: Message | Bundle): void {
    this.#outbox.add({ kind: 'response', id, body });
  }

  #flush(): void {
    try {
      const bytes = this.#outbox.take();
      if (this.#socket.writable) this.#socket.write(bytes);
    } catch (error) {
      this.#fail(errorMessage(error));
    }
  }

  #fail(cause: string): void {
    if (this.#socket.destroyed) return;
    const fields = { application: this.#client?.identity.application, from: this.#address };
    this.#quietLog.warn(fields, `Closed a connection to the Seata port. ${cause}`);
    this.#socket.destroy();
  }
}
