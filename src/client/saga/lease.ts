import { limits } from '../../protocol/limits.js';
import {
  type ClaimSagaResponse,
  type ConcludeSagaRequest,
  SagaConclusion,
  type SagaEntry,
  SagaEntryKind,
} from '../../protocol/wire.js';
import type { Connection } from '../connection/connection.js';
import { type Operation, type Result, unexpectedReply } from '../connection/operations.js';
import { QuorateError } from '../errors.js';
import { describe } from '../task-result.js';

const RENEWALS_PER_LEASE = 4;
const NO_RESULT = Buffer.alloc(0);

export type LeaseConnection = Pick<Connection, 'request' | 'nextRequestKey'>;

interface Waiting {
  readonly entry: SagaEntry;
  resolve(recorded: boolean): void;
  reject(error: unknown): void;
}

export interface Claim extends ClaimSagaResponse {
  readonly sentAtMs: number;
}

/** Takes a run over. It rejects if another runner has it. */
export function claim(connection: LeaseConnection, xid: string): Promise<Claim> {
  const sentAtMs = performance.now();
  const value = { xid, requestKey: connection.nextRequestKey() };
  return connection.request({ $case: 'claimSaga', value }, (result) => {
    if (result.$case !== 'claimSaga') throw unexpectedReply(xid);
    return { ...result.value, sentAtMs };
  });
}

/**
 * A runner's hold on one run, and all that it says to the cluster. No request is ever given up, so
 * the runner always knows what the journal holds, however long the cluster is away.
 */
export class Lease {
  /** Called when `held` or `rollingBack` changes. */
  onChange: () => void = () => undefined;
  readonly #connection: LeaseConnection;
  readonly #xid: string;
  readonly #token: number;
  readonly #leaseMs: number;
  readonly #timer: NodeJS.Timeout;
  /** What is being retried, latest failure last. */
  readonly #troubles = new Map<string, { attempts: number; lastError: string }>();
  #queue: Waiting[] = [];
  #position: number;
  /** When the latest request that the leader has accepted was first sent. */
  #renewedAtMs: number;
  #writing = false;
  #renewal: Promise<void> | undefined;
  #held = true;
  #rollingBack: boolean;

  constructor(connection: LeaseConnection, xid: string, claimed: Claim) {
    this.#connection = connection;
    this.#xid = xid;
    this.#token = claimed.token;
    this.#leaseMs = claimed.leaseMs;
    this.#renewedAtMs = claimed.sentAtMs;
    this.#position = claimed.journal.length;
    this.#rollingBack = claimed.rollingBack;
    this.#timer = setInterval(() => void this.#renew(), claimed.leaseMs / RENEWALS_PER_LEASE);
  }

  /** Whether the run is still this runner's, as far as it knows. */
  get held(): boolean {
    return this.#held;
  }

  get rollingBack(): boolean {
    return this.#rollingBack;
  }

  /**
   * Records entries in the order of the calls. It gives false if the lease is lost, or if a start
   * comes too late. It rejects if the journal is full.
   */
  append(entry: SagaEntry): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ entry, resolve, reject });
      if (this.#writing) return;
      this.#writing = true;
      // Parallel steps then share a request.
      queueMicrotask(() => void this.#write());
    });
  }

  /**
   * Waits until the lease is known not to have run out, and gives false if it is lost. A process
   * that wakes from a freeze finds replies that are long out of date, and must not act on them.
   */
  async confirm(): Promise<boolean> {
    while (this.#held && performance.now() - this.#renewedAtMs > this.#leaseMs) await this.#renew();
    return this.#held;
  }

  /** Operators see it with the next request. */
  noteFailure(what: string, attempts: number, error: unknown): void {
    const lastError = `${what}: ${describe(error)}`.slice(0, limits.errorLength).toWellFormed();
    this.#troubles.delete(what);
    this.#troubles.set(what, { attempts, lastError });
  }

  clearFailure(what: string): void {
    this.#troubles.delete(what);
  }

  /** The lease ends here, unless the saga turns out to need compensating. */
  async conclude(
    conclusion: SagaConclusion,
    details: Partial<Pick<ConcludeSagaRequest, 'result' | 'error' | 'evidence'>> = {},
  ): Promise<void> {
    if (!this.#held) return;
    const { result = NO_RESULT, error = '', evidence = '' } = details;
    const value = { xid: this.#xid, token: this.#token, conclusion, result, error, evidence };
    const answered = this.#send({ $case: 'concludeSaga', value }).catch(() => this.#lose());
    const decides = conclusion === SagaConclusion.SUCCEEDED || conclusion === SagaConclusion.FAILED;
    // A renewal after a release would take the run back.
    if (!decides) this.#lose();
    await answered;
    if (!this.#rollingBack) this.#lose();
  }

  #renew(): Promise<void> {
    return (this.#renewal ??= this.#record([])
      .catch(() => this.#lose())
      .finally(() => (this.#renewal = undefined)));
  }

  async #write(): Promise<void> {
    while (this.#queue.length > 0) {
      const batch = this.#takeBatch();
      try {
        if (batch.length > 0) await this.#record(batch.map(({ entry }) => entry));
        this.#position += batch.length;
        for (const waiting of batch) waiting.resolve(true);
      } catch (error) {
        this.#refused(batch, error);
      }
    }
    this.#writing = false;
  }

  #takeBatch(): Waiting[] {
    const batch: Waiting[] = [];
    let bytes = 0;
    for (let next = this.#queue[0]; next; next = this.#queue[0]) {
      const { kind, data } = next.entry;
      bytes += data.length;
      const full = bytes > limits.branchDataBytes || batch.length >= limits.sagaEntriesPerRequest;
      if (full && batch.length > 0) break;
      this.#queue.shift();
      if (!this.#held || (this.#rollingBack && kind === SagaEntryKind.STARTED)) next.resolve(false);
      else batch.push(next);
    }
    return batch;
  }

  #refused(batch: Waiting[], error: unknown): void {
    const code = error instanceof QuorateError ? error.code : undefined;
    if (code === 'LIMIT_EXCEEDED') {
      for (const waiting of batch) waiting.reject(error);
      return;
    }
    if (code === 'ROLLED_BACK') this.#noteRollback();
    else this.#lose();
    this.#queue = [...batch, ...this.#queue];
  }

  #record(entries: SagaEntry[]): Promise<void> {
    if (!this.#held) return Promise.resolve();
    const { attempts = 0, lastError = '' } = [...this.#troubles.values()].at(-1) ?? {};
    const position = this.#position;
    const value = { xid: this.#xid, token: this.#token, position, entries, attempts, lastError };
    return this.#send({ $case: 'recordSaga', value });
  }

  #send(operation: Operation): Promise<void> {
    const sentAtMs = performance.now();
    const read = (result: Result): void => {
      if (result.$case !== 'sagaProgress') throw unexpectedReply(this.#xid);
      if (operation.$case === 'recordSaga')
        this.#renewedAtMs = Math.max(this.#renewedAtMs, sentAtMs);
      if (result.value.rollingBack) this.#noteRollback();
    };
    return this.#connection.request(operation, read, Infinity);
  }

  #noteRollback(): void {
    if (this.#rollingBack) return;
    this.#rollingBack = true;
    this.onChange();
  }

  #lose(): void {
    if (!this.#held) return;
    this.#held = false;
    clearInterval(this.#timer);
    this.onChange();
  }
}
