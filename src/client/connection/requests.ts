import { limits } from '../../protocol/limits.js';
import { ErrorCode, type Reply } from '../../protocol/wire.js';
import { closedError, QuorateError } from '../errors.js';
import { backOffMs, type Clock } from './clock.js';
import { IdTable } from './id-table.js';
import { Lane } from './lane.js';
import {
  failureError,
  type Operation,
  type Result,
  setWait,
  sizeOf,
  unexpectedReply,
  waitOf,
  xidOf,
} from './operations.js';
import type { Router } from './router.js';
import type { Session } from './session.js';

const MAX_PENDING_REQUESTS = 1_000_000;
const MAX_RETRY_PAUSE_MS = 1000;
/**
 * A large request can itself be what keeps a node silent. Were every repeat given up on as soon,
 * none would be answered. So each lost session earns it this much more patience, up to a bound.
 */
const PATIENCE_STEP_MS = 2000;
const MAX_PATIENCE_MS = 8000;

/** Turns a result into what the caller gets, or throws. It saves each request a second promise. */
export type Reader<T> = (result: Result, xid: string) => T;

/** It is the wire's `Request` too, which saves an object. */
interface Pending {
  readonly id: number;
  readonly operation: Operation;
  readonly bytes: number;
  /** When its wait for locks or an outcome is over, in real time. 0 if it does not wait. */
  readonly waitUntilMs: number;
  readonly expiresAtMs: number;
  readonly read: Reader<unknown>;
  resolve(value: unknown): void;
  reject(error: unknown): void;
  lane: Lane<Pending>;
  /** Where its answer is due. */
  session: Session | undefined;
  sends: number;
  patienceMs: number;
}

type Route = Pick<Router, 'current' | 'noteReply' | 'describeTrouble'>;

/** The unanswered requests. Each is sent again, unchanged, until it is answered or expires. */
export class Requests {
  readonly #route: Route;
  readonly #clock: Clock;
  readonly #pending = new IdTable<Pending>();
  /** Requests that have room in their lane but no session, and when to send each. */
  readonly #unsent = new Map<Pending, number>();
  // The lanes add up to less than a session's limits. They are separate because each may wait for
  // the next: a lock waiter for a commit, and a commit for a report.
  readonly #waiting = lane(7 / 16);
  readonly #ending = lane(4 / 16);
  readonly #prompt = lane(4 / 16);
  #nextExpiryMs = Infinity;

  constructor(route: Route, clock: Clock) {
    this.#route = route;
    this.#clock = clock;
  }

  /** True when nothing is unanswered but waits for locks and outcomes. */
  get idle(): boolean {
    return this.#ending.isEmpty && this.#prompt.isEmpty;
  }

  /** `timeoutMs` starts when the operation's own wait is over. */
  add<T>(operation: Operation, read: Reader<T>, timeoutMs: number): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.#pending.size >= MAX_PENDING_REQUESTS) throw tooManyRequests(operation);
      const waitMs = waitOf(operation);
      const ends = operation.$case === 'commit' || operation.$case === 'rollback';
      const request: Pending = {
        id: this.#pending.nextId(),
        operation,
        bytes: sizeOf(operation),
        waitUntilMs: waitMs > 0 ? performance.now() + waitMs : 0,
        expiresAtMs: this.#clock.nowMs + waitMs + timeoutMs,
        read,
        resolve,
        reject,
        lane: ends ? this.#ending : waitMs > 0 ? this.#waiting : this.#prompt,
        session: undefined,
        sends: 0,
        patienceMs: 0,
      };
      this.#pending.add(request);
      this.#nextExpiryMs = Math.min(this.#nextExpiryMs, request.expiresAtMs);
      if (request.lane.enter(request)) this.#send(request);
    });
  }

  answer(session: Session, replies: readonly Reply[]): void {
    for (const { id, result } of replies) {
      const request = this.#pending.get(id);
      if (request?.session !== session) continue;
      const code = result?.$case === 'failure' ? result.value.code : undefined;
      this.#route.noteReply(session, code !== ErrorCode.UNAVAILABLE);
      if (code === ErrorCode.UNAVAILABLE || code === ErrorCode.OVERLOADED) {
        this.#retry(request, backOffMs(request.sends, MAX_RETRY_PAUSE_MS, Math.random()));
      } else {
        this.#settle(request, result);
      }
    }
    this.#admit();
  }

  /** Moves a lost session's requests to the current one, in the order in which they were made. */
  recall(session: Session): void {
    if (session.unanswered === 0) return;
    for (const request of this.#pending.values()) {
      if (request.session !== session) continue;
      if (request.bytes > limits.batchBytes) {
        request.patienceMs = Math.min(request.patienceMs + PATIENCE_STEP_MS, MAX_PATIENCE_MS);
      }
      this.#retry(request, 0);
    }
    this.sendUnsent();
  }

  sendUnsent(dueByMs = this.#clock.nowMs): void {
    if (!this.#route.current) return;
    for (const [request, sendAtMs] of this.#unsent) {
      if (sendAtMs > dueByMs) continue;
      this.#unsent.delete(request);
      this.#sendLate(request);
    }
  }

  tick(): void {
    if (this.#clock.nowMs >= this.#nextExpiryMs) this.#expire();
    this.#promoteSpentWaiters();
    this.sendUnsent();
    this.#admit();
  }

  cancel(which: 'waits' | 'all'): void {
    for (const request of this.#pending.values()) {
      if (which === 'all' || request.lane === this.#waiting) {
        this.#giveUp(request, closedError('The client', xidOf(request.operation)));
      }
    }
  }

  /** `'starts'` are the transactions and sagas that have not been sent yet. */
  fail(which: 'starts' | 'all', errorFor: (xid: string | undefined) => QuorateError): void {
    for (const request of this.#pending.values()) {
      const { operation, sends } = request;
      const starts =
        sends === 0 && (operation.$case === 'begin' || operation.$case === 'startSaga');
      if (starts || which === 'all') this.#giveUp(request, errorFor(xidOf(operation)));
    }
  }

  #send(request: Pending): void {
    const session = this.#route.current;
    if (!session) {
      this.#unsent.set(request, 0);
      return;
    }
    request.session = session;
    request.sends++;
    session.unanswered++;
    if (request.patienceMs > 0) session.excuseSilence(request.patienceMs);
    session.sendRequest(request, request.bytes);
  }

  readonly #sendLate = (request: Pending): void => {
    if (request.waitUntilMs > 0) {
      setWait(request.operation, Math.max(0, Math.ceil(request.waitUntilMs - performance.now())));
    }
    this.#send(request);
  };

  #admit(): void {
    this.#ending.admit(this.#sendLate);
    this.#prompt.admit(this.#sendLate);
    this.#waiting.admit(this.#sendLate);
  }

  /** A request whose wait ran out in our own queue still gets one try, which will not wait. */
  #promoteSpentWaiters(): void {
    const nowMs = performance.now();
    for (const request of this.#waiting.queue) {
      if (request.waitUntilMs > nowMs) continue;
      this.#waiting.leave(request);
      request.lane = this.#prompt;
      if (this.#prompt.enter(request)) this.#sendLate(request);
    }
  }

  #retry(request: Pending, pauseMs: number): void {
    this.#detach(request);
    this.#unsent.set(request, this.#clock.nowMs + pauseMs);
  }

  #detach(request: Pending): void {
    if (request.session) request.session.unanswered--;
    else this.#unsent.delete(request);
    request.session = undefined;
  }

  #remove(request: Pending): void {
    this.#detach(request);
    this.#pending.delete(request);
    request.lane.leave(request);
  }

  #settle(request: Pending, result: Reply['result']): void {
    this.#remove(request);
    const xid = xidOf(request.operation);
    try {
      if (!result) throw unexpectedReply(xid);
      if (result.$case === 'failure') throw failureError(result.value, request.operation);
      request.resolve(request.read(result, xid ?? ''));
    } catch (error) {
      request.reject(error);
    }
  }

  #expire(): void {
    this.#nextExpiryMs = Infinity;
    let trouble: string | undefined;
    for (const request of this.#pending.values()) {
      if (request.expiresAtMs > this.#clock.nowMs) {
        this.#nextExpiryMs = Math.min(this.#nextExpiryMs, request.expiresAtMs);
        continue;
      }
      trouble ??= this.#route.describeTrouble();
      const message = `Quorate did not answer in time: ${trouble}. Check it with "quorate status".`;
      const xid = xidOf(request.operation);
      this.#giveUp(request, new QuorateError('UNAVAILABLE', message, { xid }));
    }
  }

  #giveUp(request: Pending, error: QuorateError): void {
    this.#remove(request);
    const inDoubt = request.operation.$case === 'commit' && request.sends > 0;
    request.reject(inDoubt ? commitInDoubt(error) : error);
  }
}

export function commitInDoubt(cause: QuorateError): QuorateError {
  return new QuorateError(
    'OUTCOME_UNKNOWN',
    `The commit of ${cause.xid ?? 'the transaction'} may have taken effect. Ask with waitFor ` +
      `before you repeat the work. ${cause.message}`,
    { xid: cause.xid, cause },
  );
}

function lane(share: number): Lane<Pending> {
  return new Lane(limits.requestsPerSession * share, limits.requestBytesPerSession * share);
}

function tooManyRequests(operation: Operation): QuorateError {
  return new QuorateError(
    'LIMIT_EXCEEDED',
    `This client already has ${MAX_PENDING_REQUESTS} unanswered calls. Await some before making more.`,
    { xid: xidOf(operation) },
  );
}
