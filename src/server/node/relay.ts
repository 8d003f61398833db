import { ChurnMap } from '../../common/churn-map.js';
import { limits } from '../../protocol/limits.js';
import {
  ErrorCode,
  type Announcement,
  type ClientBatch,
  type ClusterView,
  type Reply,
  type Request,
  type ServerBatch,
} from '../../protocol/wire.js';
import type { Runtime } from '../../raft/ports.js';
import type { Channel, OpenSession } from './ports.js';
import { failure, type Result } from './translate.js';
import { boundAnnouncement, checkRequest, requestBytes } from './validate.js';

const FIRST_REDIAL_MS = 5;
const LAST_REDIAL_MS = 200;

interface Pending {
  readonly request: Request;
  readonly receivedMs: number;
  readonly bytes: number;
}

/** The way to a leader. Two routes with the same `name` lead to the same term of the same node. */
export interface Route {
  readonly name: string;
  readonly open: OpenSession;
}

interface RelayOptions {
  readonly client: Channel<ServerBatch>;
  readonly runtime: Runtime;
  readonly leaderWaitMs: number;
  readonly onClosed: (relay: Relay) => void;
}

/**
 * One client's session on the node that it is connected to, whichever node leads. It remembers
 * what is unanswered and what was announced, and says it all again to each new leader.
 */
export class Relay implements Channel<ClientBatch> {
  readonly #options: RelayOptions;
  readonly #pending = new ChurnMap<number, Pending>();
  #pendingBytes = 0;
  #announcement: Announcement | undefined;
  #route: Route | undefined;
  #upstream: Channel<ClientBatch> | undefined;
  /** Tells the current upstream from earlier ones, which may still deliver something. */
  #generation = 0;
  /** Since when no leader has answered, or undefined while one does. */
  #leaderlessSinceMs: number | undefined;
  #redialAtMs = 0;
  #redialPauseMs = FIRST_REDIAL_MS;
  #closed = false;

  constructor(options: RelayOptions) {
    this.#options = options;
    this.#leaderlessSinceMs = options.runtime.monotonicMs();
  }

  /** Takes a batch from the client. */
  send({ requests, results, announcement }: ClientBatch): void {
    if (this.#closed) return;
    const receivedMs = this.#options.runtime.monotonicMs();
    const batch: ClientBatch = { requests: [], results };
    if (announcement) batch.announcement = this.#announcement = boundAnnouncement(announcement);

    const refusals: Reply[] = [];
    for (const request of requests) {
      const result = checkRequest(request) ?? this.#admit(request, receivedMs);
      if (result) refusals.push({ id: request.id, result });
      else batch.requests.push(request);
    }
    // Results are dropped while there is no leader: the next one hands out their tasks again.
    if (announcement || batch.requests.length > 0 || results.length > 0) {
      this.#upstream?.send(batch);
    }
    this.#replySoon(refusals);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#hangUp();
    this.#options.onClosed(this);
    this.#options.client.close();
  }

  showView(view: ClusterView): void {
    if (!this.#closed) this.#options.client.send({ replies: [], tasks: [], view });
  }

  follow(route: Route | undefined): void {
    if (route?.name === this.#route?.name) return;
    this.#hangUp();
    this.#route = route;
    this.#redialPauseMs = FIRST_REDIAL_MS;
    this.#dial();
  }

  tick(nowMs: number): void {
    if (this.#leaderlessSinceMs === undefined) return;
    if (!this.#upstream && nowMs >= this.#redialAtMs) this.#dial();
    if (nowMs - this.#leaderlessSinceMs >= this.#options.leaderWaitMs) this.#giveUpPending();
  }

  #admit(request: Request, receivedMs: number): Result | undefined {
    if (this.#pending.has(request.id)) {
      return failure(ErrorCode.INVALID_ARGUMENT, `Request id ${request.id} is already in use.`);
    }
    // Commit and rollback are what frees everything else, so they get through a full session.
    const kind = request.operation?.$case;
    const allowance = kind === 'commit' || kind === 'rollback' ? 2 : 1;
    if (
      this.#pending.size >= allowance * limits.requestsPerSession ||
      this.#pendingBytes >= allowance * limits.requestBytesPerSession
    ) {
      return failure(
        ErrorCode.LIMIT_EXCEEDED,
        `A session may have ${limits.requestsPerSession} unanswered requests, with ` +
          `${limits.requestBytesPerSession} bytes in all. Wait for replies before sending more.`,
      );
    }
    this.#ensureRequestKey(request);
    const bytes = requestBytes(request);
    this.#pending.set(request.id, { request, receivedMs, bytes });
    this.#pendingBytes += bytes;
    return undefined;
  }

  /** Without a key, sending one of these again after a failover would make a second one. */
  #ensureRequestKey({ operation }: Request): void {
    if (
      operation?.$case !== 'begin' &&
      operation?.$case !== 'register' &&
      operation?.$case !== 'startSaga'
    )
      return;
    if (operation.value.requestKey !== '') return;
    const part = (): string => Math.floor(this.#options.runtime.random() * 2 ** 48).toString(36);
    operation.value.requestKey = `${part()}.${part()}`;
  }

  #dial(): void {
    if (!this.#route || this.#closed) return;
    const generation = this.#generation;
    const upstream = this.#route.open({
      send: (batch) => {
        if (generation === this.#generation) this.#deliver(batch);
      },
      close: () => {
        if (generation === this.#generation) this.#hangUp();
      },
    });
    this.#upstream = upstream;
    if (!this.#announcement && this.#pending.size === 0) return;
    const nowMs = this.#options.runtime.monotonicMs();
    const requests = Array.from(this.#pending.values(), ({ request, receivedMs }) =>
      afterWaiting(request, nowMs - receivedMs),
    );
    upstream.send({ requests, results: [], announcement: this.#announcement });
  }

  #deliver(batch: ServerBatch): void {
    this.#leaderlessSinceMs = undefined;
    this.#redialPauseMs = FIRST_REDIAL_MS;
    for (const { id } of batch.replies) {
      this.#pendingBytes -= this.#pending.get(id)?.bytes ?? 0;
      this.#pending.delete(id);
    }
    if (batch.replies.length > 0 || batch.tasks.length > 0) this.#options.client.send(batch);
  }

  #hangUp(): void {
    const nowMs = this.#options.runtime.monotonicMs();
    const upstream = this.#upstream;
    this.#upstream = undefined;
    this.#generation++;
    this.#leaderlessSinceMs ??= nowMs;
    this.#redialAtMs = nowMs + this.#redialPauseMs;
    this.#redialPauseMs = Math.min(2 * this.#redialPauseMs, LAST_REDIAL_MS);
    upstream?.close();
  }

  #giveUpPending(): void {
    if (this.#pending.size === 0) return;
    // Otherwise the leader could still answer one of these, under an id that is in use again.
    if (this.#upstream) this.#hangUp();
    const result = failure(
      ErrorCode.UNAVAILABLE,
      `This node has reached no leader for ${this.#options.leaderWaitMs} ms. ` +
        'A majority of the nodes must be running and able to reach each other.',
    );
    const replies = Array.from(this.#pending.keys(), (id) => ({ id, result }));
    this.#pending.clear();
    this.#pendingBytes = 0;
    this.#options.client.send({ replies, tasks: [] });
  }

  /** Never from inside `send`, where the caller may not be ready for it. */
  #replySoon(replies: Reply[]): void {
    if (replies.length === 0) return;
    this.#options.runtime.defer(() => {
      if (!this.#closed) this.#options.client.send({ replies, tasks: [] });
    });
  }
}

/** The request with the time that it has already waited taken off its wait. */
function afterWaiting(request: Request, waitedMs: number): Request {
  const { id, operation } = request;
  const left = (waitMs: number): number => Math.max(0, Math.ceil(waitMs - waitedMs));
  switch (operation?.$case) {
    case 'register': {
      const value = { ...operation.value, lockWaitMs: left(operation.value.lockWaitMs) };
      return { id, operation: { $case: 'register', value } };
    }
    case 'checkLocks': {
      const value = { ...operation.value, lockWaitMs: left(operation.value.lockWaitMs) };
      return { id, operation: { $case: 'checkLocks', value } };
    }
    case 'commit':
    case 'rollback':
    case 'status': {
      const value = { ...operation.value, waitMs: left(operation.value.waitMs) };
      return { id, operation: { $case: operation.$case, value } };
    }
    default:
      return request;
  }
}
