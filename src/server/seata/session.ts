import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  ErrorCode,
  type Announcement,
  type ClientBatch,
  type Failure,
  type RegisterRequest,
  type Request,
  type Task,
  type TaskResult,
} from '../../protocol/wire.js';
import type { Channel, OpenSession } from '../node/ports.js';
import type { Result } from '../node/translate.js';

type Operation = NonNullable<Request['operation']>;
type ValueOf<Union, Case> = Union extends { $case: Case; value: infer Value } ? Value : never;
type ResultCase<Case> = Case extends 'commit' | 'rollback' | 'status' ? 'transaction' : Case;

/**
 * Java clients do not send most requests twice, so we wait out an election for them. They give up
 * after 15 seconds, and should hear why before that.
 */
const HOLD_MS = 10_000;
const RETRY_PAUSE_MS = 50;

const CLOSED: Result = {
  $case: 'failure',
  value: { code: ErrorCode.UNAVAILABLE, message: 'The connection has closed.' },
};

/** A request that failed, at the node or before it got there. */
export class Refusal extends Error {
  readonly failure: Failure;

  constructor(failure: Failure) {
    super(failure.message);
    this.failure = failure;
  }

  static invalid(message: string): Refusal {
    return new Refusal({ code: ErrorCode.INVALID_ARGUMENT, message });
  }

  static is(error: unknown, ...codes: ErrorCode[]): error is Refusal {
    return error instanceof Refusal && codes.includes(error.failure.code);
  }
}

/** A session with the node, as promises. What is said in one turn leaves as one batch. */
export class Session {
  readonly #upstream: Channel<ClientBatch>;
  readonly #waiting = new Map<number, (result: Result) => void>();
  readonly #keyPrefix = randomBytes(12).toString('base64url');
  #keyCount = 0;
  #outbox: ClientBatch | undefined;
  #announcement: (() => Announcement) | undefined;
  #lastId = 0;
  #closed = false;

  constructor(open: OpenSession, onTask: (task: Task) => void) {
    this.#upstream = open({
      send: ({ replies, tasks }) => {
        for (const { id, result } of replies) {
          this.#waiting.get(id)?.(result ?? CLOSED);
          this.#waiting.delete(id);
        }
        for (const task of tasks) onTask(task);
      },
      close: () => this.close(),
    });
  }

  /** The request key makes it safe to send again. */
  async begin(name: string, timeoutMs: number, requestKey = this.#newKey()): Promise<string> {
    return (await this.ask('begin', { name, timeoutMs, requestKey })).xid;
  }

  async register(
    branch: Pick<RegisterRequest, 'xid' | 'resource' | 'data' | 'locks'> & Partial<RegisterRequest>,
  ): Promise<number> {
    const { branchId } = await this.ask('register', {
      requestKey: this.#newKey(),
      lockWaitMs: 0,
      waitThroughRollback: false,
      releaseLocksOnCommit: false,
      mustReport: false,
      ...branch,
    });
    return branchId;
  }

  /** Rejects with a Refusal. */
  async ask<Case extends Operation['$case']>(
    $case: Case,
    value: ValueOf<Operation, Case>,
  ): Promise<ValueOf<Result, ResultCase<Case>>> {
    const giveUpAtMs = performance.now() + HOLD_MS;
    while (true) {
      const result = await this.#send({ $case, value } as Operation);
      if (result.$case !== 'failure') return result.value as ValueOf<Result, ResultCase<Case>>;
      const { code } = result.value;
      const passes = code === ErrorCode.UNAVAILABLE || code === ErrorCode.OVERLOADED;
      if (!passes || this.#closed || performance.now() >= giveUpAtMs) {
        throw new Refusal(result.value);
      }
      await sleep(RETRY_PAUSE_MS);
    }
  }

  /** `announcement` is called once, however many changes a turn brings. */
  announce(announcement: () => Announcement): void {
    this.#batch();
    this.#announcement = announcement;
  }

  finish(result: TaskResult): void {
    this.#batch().results.push(result);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#flush();
    this.#upstream.close();
    for (const answer of this.#waiting.values()) answer(CLOSED);
    this.#waiting.clear();
  }

  #newKey(): string {
    return this.#keyPrefix + (this.#keyCount++).toString(36);
  }

  #send(operation: Operation): Promise<Result> {
    if (this.#closed) return Promise.resolve(CLOSED);
    const id = (this.#lastId = (this.#lastId + 1) >>> 0);
    this.#batch().requests.push({ id, operation });
    return new Promise((resolve) => this.#waiting.set(id, resolve));
  }

  #batch(): ClientBatch {
    if (!this.#outbox) setImmediate(() => this.#flush());
    return (this.#outbox ??= { requests: [], results: [] });
  }

  #flush(): void {
    const batch = this.#outbox;
    if (!batch) return;
    batch.announcement = this.#announcement?.();
    this.#outbox = this.#announcement = undefined;
    this.#upstream.send(batch);
  }
}
