import { connect as connectSocket, type Socket } from 'node:net';
import { type ClientDuplexStream, credentials, type StatusObject } from '@grpc/grpc-js';
import { limits } from '../../protocol/limits.js';
import {
  type Announcement,
  type ClientBatch,
  type ClusterView,
  CoordinatorServiceClient,
  type Request,
  type ServerBatch,
  type TaskResult,
} from '../../protocol/wire.js';
import { parseAddress } from '../arguments.js';
import { type Clock, TICK_MS } from './clock.js';

const HEARTBEAT_MS = limits.heartbeatMs - 2 * TICK_MS;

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
  /** Requests whose replies are due on this session. */
  unanswered = 0;
  /** Tasks whose results are due on this session. */
  runningTasks = 0;

  readonly #clock: Clock;
  readonly #listener: SessionListener;
  #probe: Socket | undefined;
  #grpc: CoordinatorServiceClient | undefined;
  #stream: ClientDuplexStream<ClientBatch, ServerBatch> | undefined;
  #state: 'open' | 'ending' | 'closed' = 'open';
  #heardAtMs: number;
  #sentAtMs: number;
  #outbox = emptyBatch();
  #outboxBytes = 0;
  #flushScheduled = false;
  #announced: Announcement | undefined;

  constructor(address: string, clock: Clock, listener: SessionListener) {
    this.address = address;
    this.#clock = clock;
    this.#listener = listener;
    this.openedAtMs = this.#heardAtMs = this.#sentAtMs = clock.nowMs;
    this.#dial();
  }

  get silentForMs(): number {
    return this.#clock.nowMs - this.#heardAtMs;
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
    this.#probe?.destroy();
    this.#stream?.cancel();
    this.#grpc?.close();
    this.#listener.closed(this, reason);
  }

  // grpc-js cannot abort a TCP connect, so one to an address that drops packets would keep the
  // process alive for minutes after `close`. It is only given an IP address that has just answered.
  #dial(): void {
    const target = parseAddress(this.address);
    if (!target) {
      queueMicrotask(() => this.close('it is not a host:port address'));
      return;
    }
    const probe = (this.#probe = connectSocket(target));
    probe.on('error', (error: NodeJS.ErrnoException) => this.close(error.code ?? error.message));
    probe.on('connect', () => {
      const ip = probe.remoteAddress ?? target.host;
      probe.destroy();
      this.#open(`${ip.includes(':') ? `ipv6:[${ip}]` : `ipv4:${ip}`}:${target.port}`);
    });
  }

  #open(target: string): void {
    try {
      this.#grpc = new CoordinatorServiceClient(target, credentials.createInsecure(), {
        ...CHANNEL_OPTIONS,
        'grpc.default_authority': this.address,
      });
      this.#stream = this.#grpc.session();
    } catch (error) {
      this.close(String(error));
      return;
    }
    this.#stream.on('data', (batch: ServerBatch) => {
      if (this.#state === 'closed') return;
      this.#heardAtMs = this.#clock.nowMs;
      if (batch.view) this.view = batch.view;
      this.#listener.received(this, batch);
    });
    this.#stream.on('error', (error: Error & Partial<StatusObject>) => {
      this.close(error.details || error.message);
    });
    this.#stream.on('end', () => this.close('the node ended the session'));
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
