import { randomBytes } from 'node:crypto';
import type { ClusterView, Task } from '../../protocol/wire.js';
import { closedError, QuorateError } from '../errors.js';
import type { Settings } from '../settings.js';
import { isTracing, traceRequest } from '../tracing.js';
import { until } from '../until.js';
import { AddressBook } from './address-book.js';
import { Clock, TICK_MS } from './clock.js';
import type { Refusal } from './dial.js';
import { type Operation, xidOf } from './operations.js';
import { type Reader, Requests } from './requests.js';
import { Router } from './router.js';
import type { Session } from './session.js';

const GOODBYE_MS = 250;

/** The client's lasting link to a cluster, over whichever sessions come and go. */
export class Connection {
  readonly settings: Settings;
  onTasks: (tasks: readonly Task[], session: Session) => void = () => undefined;

  readonly #clientId = randomBytes(12).toString('base64url');
  readonly #clock = new Clock();
  readonly #addresses: AddressBook;
  readonly #router: Router;
  readonly #requests: Requests;
  readonly #timer = setInterval(() => this.#tick(), TICK_MS);
  #state: 'open' | 'closing' | 'closed' = 'open';
  #resources: string[] = [];
  #lastKey = 0;

  static async open(settings: Settings): Promise<Connection> {
    const connection = new Connection(settings);
    const router = connection.#router;
    router.steer();
    const timedOut = (): boolean => connection.#clock.nowMs >= settings.connectTimeoutMs;
    await until(
      () => (router.current ?? router.refusal('all')) !== undefined || timedOut(),
      Infinity,
    );
    if (router.current) return connection;

    const refusal = router.refusal('some');
    const error = refusal && connection.#refused(refusal);
    const trouble = router.describeTrouble();
    await connection.close();
    if (error) throw error;
    throw new QuorateError(
      'UNAVAILABLE',
      `Cannot connect to Quorate: ${trouble}. Check that the addresses are the nodes' client ` +
        'ports, or start a cluster with "quorate cluster up".',
    );
  }

  private constructor(settings: Settings) {
    this.settings = settings;
    const addresses = new AddressBook(settings.endpoints, settings.discover, this.#clock);
    this.#addresses = addresses;
    this.#router = new Router(addresses, settings.credentials, this.#clock, {
      received: (session, { replies, tasks }) => {
        if (replies.length > 0) this.#requests.answer(session, replies);
        if (tasks.length > 0) this.onTasks(tasks, session);
      },
      adopted: (session) => {
        session.announce({ clientId: this.#clientId, resources: this.#resources });
        this.#requests.sendUnsent(Infinity);
      },
      lost: (session) => this.#requests.recall(session),
    });
    this.#requests = new Requests(this.#router, this.#clock);
  }

  get view(): ClusterView | undefined {
    return this.#router.current?.view;
  }

  isCurrent(session: Session): boolean {
    return session === this.#router.current;
  }

  get idle(): boolean {
    return this.#requests.idle;
  }

  /** A key that no other request of any client has, which makes a request safe to repeat. */
  nextRequestKey(): string {
    return this.#clientId + (++this.#lastKey).toString(36);
  }

  request<T>(
    operation: Operation,
    read: Reader<T>,
    timeoutMs = this.settings.requestTimeoutMs,
  ): Promise<T> {
    if (this.#state === 'closed')
      return Promise.reject(closedError('The client', xidOf(operation)));
    const answer = this.#requests.add(operation, read, timeoutMs);
    if (isTracing()) traceRequest(operation, answer);
    return answer;
  }

  /** Guards new work. What only finishes earlier work is allowed until the very end. */
  checkOpen(xid?: string): void {
    if (this.#state !== 'open') throw closedError('The client', xid);
  }

  announce(resources: string[]): void {
    this.#resources = resources;
    this.#router.current?.announce({ clientId: this.#clientId, resources });
  }

  refuseNewWork(): void {
    this.#state = 'closing';
    this.#requests.cancel('waits');
  }

  async close(): Promise<void> {
    this.#state = 'closed';
    clearInterval(this.#timer);
    this.#requests.cancel('all');
    this.#router.stop();
    await until(() => this.#router.sessions.length === 0, performance.now() + GOODBYE_MS);
    for (const session of this.#router.sessions) session.close('the client closed');
  }

  #tick(): void {
    this.#clock.tick();
    this.#router.tick();
    this.#requests.tick();
    // The router keeps trying, so later calls succeed once a node relents.
    const refusal = this.#router.refusal('all');
    if (!refusal) return;
    // Work that is under way waits for room at a full node, as it would for a node that is down.
    const which = refusal === 'LIMIT_EXCEEDED' ? 'starts' : 'all';
    this.#requests.fail(which, (xid) => this.#refused(refusal, xid));
  }

  #refused(refusal: Refusal, xid?: string): QuorateError {
    const cure =
      refusal === 'UNAUTHENTICATED'
        ? 'Give connect a token that has the client right.'
        : 'Share one client within each process, or raise the limit.';
    const message = `Quorate refuses this client (${this.#addresses.describeFailures()}). ${cure}`;
    return new QuorateError(refusal, message, { xid });
  }
}
