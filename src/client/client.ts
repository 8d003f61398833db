import { started } from '../common/thenable.js';
import { DEFAULT_TIMEOUT_MS } from '../protocol/limits.js';
import { checkDuration, checkFunction, checkOptions, checkXid, invalid } from './arguments.js';
import { Connection } from './connection/connection.js';
import { Context, detached, TransactionScope } from './context.js';
import { status, waitFor } from './outcomes.js';
import { Resources } from './resources.js';
import { Sagas } from './saga/sagas.js';
import type { RemoteSaga, Saga, SagaFunction, SagaOptions } from './saga/types.js';
import { runInScope, runNested, runTransaction } from './scoped-work.js';
import { type ConnectOptions, toSettings } from './settings.js';
import { TccActions } from './tcc/actions.js';
import type { TccAction, TccHandlers, TccOptions } from './tcc/types.js';
import { begin, checkTransactionOptions, ManualTransaction } from './transaction.js';
import type {
  Attachment,
  ClusterInfo,
  FinalStatus,
  Resource,
  ResourceHandlers,
  ResourceOptions,
  RunningTransaction,
  Scope,
  Transaction,
  TransactionOptions,
  TransactionStatus,
} from './types.js';
import { until } from './until.js';
import { parseXidHeader, XID_HEADER, type XidHeaderValue } from './xid-header.js';

/**
 * Connects to a cluster through any of its nodes. From then on the client reconnects by itself, and
 * keeps the process alive until it is closed.
 *
 * @param endpoints `host:port`, several of them with commas between, or an array.
 */
export async function connect(
  endpoints: string | readonly string[],
  options?: ConnectOptions,
): Promise<Client> {
  const settings = toSettings(endpoints, options);
  return Client.over(await detached(() => Connection.open(settings)));
}

/** A promise of a client has no `xid` either, so whoever took one would carry no transaction. */
export function checkClient(client: unknown): void {
  if (!(client instanceof Client)) {
    throw invalid('The first argument', 'what connect() resolves to', client);
  }
}

/** A service's link to one cluster. Get one from `connect`, and share it. */
export class Client implements AsyncDisposable {
  readonly #connection: Connection;
  readonly #resources: Resources;
  readonly #sagas: Sagas;
  readonly #context = new Context();
  readonly #tccActions = new TccActions(this);
  #closing: Promise<void> | undefined;

  /** @internal This keeps the connection's types out of the public ones. */
  static over(connection: Connection): Client {
    return new Client(connection);
  }

  private constructor(connection: Connection) {
    this.#connection = connection;
    this.#resources = new Resources(connection);
    this.#sagas = new Sagas(connection, this.#resources);
  }

  /** The transaction that the running code belongs to. */
  get xid(): string | undefined {
    return this.#context.scope?.xid;
  }

  /** The `transaction` or `join` call that the running code belongs to. It may have ended. */
  get scope(): Scope | undefined {
    return this.#context.scope;
  }

  /** The cluster as the node in use sees it, or undefined between connections. */
  get cluster(): ClusterInfo | undefined {
    const view = this.#connection.view;
    return view && { ...structuredClone(view), leaderId: view.leaderId || undefined };
  }

  /**
   * Runs `work` in a new transaction, and commits when it returns. If it throws, this rolls back,
   * waits a bounded time for the undo, and rethrows the same error.
   *
   * Inside another transaction it joins that one, and a throw rolls back the whole of it.
   *
   * @example
   * await tc.transaction(async () => {
   *   await orders.query('INSERT INTO orders (sku) VALUES (?)', [sku]);
   *   await fetch(stockUrl, { method: 'POST', headers: tc.headers() });
   * });
   */
  async transaction<T>(
    work: (transaction: RunningTransaction) => T,
    options?: TransactionOptions,
  ): Promise<Awaited<T>> {
    checkFunction("transaction's first argument", work);
    const checked = checkTransactionOptions(options);
    const outer = this.#context.scope;
    if (outer) return await runNested(this.#connection, outer, work);
    return await runTransaction(this.#connection, this.#context, checked, work);
  }

  /** Begins a transaction that the caller ends. It does not become the current one: see `join`. */
  async begin(options?: TransactionOptions): Promise<Transaction> {
    const xid = await begin(this.#connection, checkTransactionOptions(options));
    return new ManualTransaction(this.#connection, xid);
  }

  /**
   * Runs `work` as part of a transaction that someone else began and will end. A throw is passed
   * on, and decides nothing. With an absent header value, `work` runs outside any transaction.
   */
  async join<T>(xid: XidHeaderValue, work: () => T): Promise<Awaited<T>> {
    const id = parseXidHeader(xid);
    checkFunction("join's second argument", work);
    if (id === undefined) return await this.outside(work);
    const outer = this.#context.scope;
    if (outer?.xid === id && !outer.ended) return await work();
    return await runInScope(this.#context, new TransactionScope(id, false), work);
  }

  /** `join` in two steps, for frameworks in which a request is not one function call. */
  attach(xid: XidHeaderValue): Attachment {
    const id = parseXidHeader(xid);
    const scope = id === undefined ? undefined : new TransactionScope(id, false);
    const run = <T>(work: () => T): T => this.#context.run(scope, () => started(work()));
    return { xid: id, run, end: (outcome) => scope && run(() => scope.end(outcome)) };
  }

  /** Runs `work`, and whatever it starts, outside the current transaction. */
  outside<T>(work: () => PromiseLike<T>): Promise<T>;
  outside<T>(work: () => T): T;
  outside<T>(work: () => T): T {
    checkFunction("outside's argument", work);
    return this.#context.run(undefined, () => started(work()));
  }

  /** The headers that carry the current transaction to another service. Empty outside one. */
  headers(): Record<string, string> {
    const xid = this.xid;
    return xid === undefined ? {} : { [XID_HEADER]: xid };
  }

  async status(xid: string): Promise<TransactionStatus> {
    return await status(this.#connection, checkXid(xid));
  }

  /** Waits until phase two is done or needs an operator. The default timeout is 60 seconds. */
  async waitFor(xid: string, options?: { readonly timeoutMs?: number }): Promise<FinalStatus> {
    const { timeoutMs } = checkOptions(options, ['timeoutMs']);
    const checkedMs = checkDuration('timeoutMs', timeoutMs, DEFAULT_TIMEOUT_MS);
    return await waitFor(this.#connection, checkXid(xid), checkedMs);
  }

  /** Makes this process an instance of a resource: it can register branches, and gets phase two. */
  resource(name: string, handlers: ResourceHandlers, options?: ResourceOptions): Promise<Resource> {
    return new Promise((resolve) => resolve(this.#resources.open(name, handlers, options)));
  }

  /**
   * Makes this process an instance of a TCC action. Calling the action in a transaction runs `try`.
   * `confirm` or `cancel` follows on any instance, with the same arguments and try's result.
   */
  tcc<Args, Result, Local = undefined>(
    name: string,
    handlers: TccHandlers<Args, Result, Local>,
    options?: TccOptions<Local>,
  ): Promise<TccAction<Args, Result>> {
    return this.#tccActions.define(name, handlers, options);
  }

  /**
   * Makes this process an instance of a saga: it runs new ones, and resumes those of instances
   * that have died.
   *
   * @example
   * const trip = await tc.saga('trip', async (saga, city: string) => {
   *   return await saga.step('hotel', { run: () => book(city), compensate: () => cancel(city) });
   * });
   * const run = await trip.start('Oslo', { id: 'order-17' });
   * const booking = await run.result();
   */
  saga<Input, Output>(
    name: string,
    code: SagaFunction<Input, Output>,
    options?: SagaOptions,
  ): Promise<Saga<Input, Awaited<Output>>> {
    return new Promise((resolve) => resolve(this.#sagas.define(name, code, options)));
  }

  /** Starts and finds the runs of a saga that other processes define. */
  remoteSaga<Input, Output>(name: string, options?: SagaOptions): RemoteSaga<Input, Output> {
    return this.#sagas.remote(name, options);
  }

  /** Refuses new work, gives calls and phase two `closeTimeoutMs` to finish, and disconnects. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.close();
  }

  async #close(): Promise<void> {
    const connection = this.#connection;
    const deadlineMs = performance.now() + connection.settings.closeTimeoutMs;
    // Sagas go first, with half of the time, since the steps that they finish may need the client.
    if (!this.#sagas.isEmpty)
      await this.#sagas.closeBy(deadlineMs - connection.settings.closeTimeoutMs / 2);
    connection.refuseNewWork();
    // A commit that is on its way may yet bring phase two for our resources.
    await until(() => connection.idle, deadlineMs);
    await this.#resources.closeBy(deadlineMs);
    await this.#tccActions.close();
    await connection.close();
  }
}
