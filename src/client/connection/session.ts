import { type ClientDuplexStream, Metadata, type StatusObject } from '@grpc/grpc-js';
import { connectionFault, type CredentialSource } from '../../protocol/credentials.js';
import { limits } from '../../protocol/limits.js';
import { callSession } from '../../protocol/session-codec.js';
import {
  type Announcement,
  type ClientBatch,
  type ClusterView,
  CoordinatorServiceService,
  type Request,
  type ServerBatch,
  type TaskResult,
} from '../../protocol/wire.js';
import { type Clock, TICK_MS } from './clock.js';
import { dial, type Refusal, refusalIn } from './dial.js';

const HEARTBEAT_MS = limits.heartbeatMs - 2 * TICK_MS;

export interface SessionListener {
  received(session: Session, batch: ServerBatch): void;
  /** Called once, and never from inside the constructor. */
  closed(session: Session, reason: string): void;
}

/** One stream to one node, on a connection of its own. It sends a batch per event-loop turn. */
export class Session {
  readonly address: string;
  readonly openedAtMs: number;
  view: ClusterView | undefined;
  /** Set if the node ended the session because it will not have this client. */
  refusal: Refusal | undefined;
  /** Requests whose replies are due on this session. */
  unanswered = 0;
  /** Tasks whose results are due on this session. */
  runningTasks = 0;

  readonly #clock: Clock;
  readonly #listener: SessionListener;
  readonly #hangUp: () => void;
  #stream: ClientDuplexStream<ClientBatch, ServerBatch> | undefined;
  #state: 'open' | 'ending' | 'closed' = 'open';
  #heardAtMs: number;
  #excusedUntilMs = 0;
  #sentAtMs: number;
  #outbox = emptyBatch();
  #outboxBytes = 0;
  #flushScheduled = false;
  #announced: Announcement | undefined;

  constructor(
    address: string,
    credentials: CredentialSource,
    clock: Clock,
    listener: SessionListener,
  ) {
    this.address = address;
    this.#clock = clock;
    this.#listener = listener;
    this.openedAtMs = this.#heardAtMs = this.#sentAtMs = clock.nowMs;
    this.#hangUp = dial(
      address,
      credentials,
      (client) =>
        this.#open(callSession(client, CoordinatorServiceService.session, new Metadata())),
      (reason) => this.close(reason),
    );
  }

  get silentForMs(): number {
    return Math.max(0, this.#clock.nowMs - Math.max(this.#heardAtMs, this.#excusedUntilMs));
  }

  /** From now on and for this long, the node's silence does not count. */
  excuseSilence(durationMs: number): void {
    this.#excusedUntilMs = Math.max(this.#excusedUntilMs, this.#clock.nowMs + durationMs);
  }

  sendRequest(request: Request, bytes: number): void {
    this.#makeRoom(bytes).requests.push(request);
  }

  sendResult(result: TaskResult): void {
    const bytes = 32 + 3 * (result.error.length + result.evidence.length);
    this.#makeRoom(bytes).results.push(result);
  }

  announce(announcement: Announcement): void {
    // An announcement is applied first in its batch, and takes back the tasks of what it omits.
    if (this.#outbox.results.length > 0) this.#flush();
    this.#makeRoom(1).announcement = this.#announced = announcement;
  }

  /** Asks for no more tasks, but not while one runs: the leader would start it elsewhere too. */
  withdrawIfIdle(): void {
    if (this.runningTasks > 0 || !this.#announced?.resources.length) return;
    this.announce({ ...this.#announced, resources: [] });
  }

  tick(): void {
    const due = this.#clock.nowMs - this.#sentAtMs >= HEARTBEAT_MS;
    if (due && this.#stream?.writableLength === 0) this.#write();
  }

  /** Sends what is left and asks the node to close the session. */
  end(): void {
    if (this.#state !== 'open') return;
    this.#flush();
    this.#state = 'ending';
    this.#stream?.end();
  }

  close(reason: string): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#stream?.cancel();
    this.#hangUp();
    this.#listener.closed(this, reason);
  }

  #open(stream: ClientDuplexStream<ClientBatch, ServerBatch>): void {
    this.#stream = stream;
    stream.on('data', (batch: ServerBatch) => {
      if (this.#state === 'closed') return;
      this.#heardAtMs = this.#clock.nowMs;
      if (batch.view) this.view = batch.view;
      this.#listener.received(this, batch);
    });
    stream.on('error', (error: Error & Partial<StatusObject>) => {
      this.refusal = refusalIn(error);
      this.close(connectionFault(error.details || error.message));
    });
    stream.on('end', () => this.close('the node ended the session'));
    this.#write();
  }

  #makeRoom(bytes: number): ClientBatch {
    if (this.#outboxBytes + bytes > limits.batchBytes) this.#flush();
    this.#outboxBytes += bytes;
    if (!this.#flushScheduled) {
      this.#flushScheduled = true;
      setImmediate(this.#endTurn);
    }
    return this.#outbox;
  }

  readonly #endTurn = (): void => {
    this.#flushScheduled = false;
    this.#flush();
  };

  #flush(): void {
    if (this.#outboxBytes > 0) this.#write();
  }

  #write(): void {
    const batch = this.#outbox;
    this.#outbox = emptyBatch();
    this.#outboxBytes = 0;
    this.#sentAtMs = this.#clock.nowMs;
    if (this.#state === 'open') this.#stream?.write(batch);
  }
}

function emptyBatch(): ClientBatch {
  return { requests: [], results: [], announcement: undefined };
}
