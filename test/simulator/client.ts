import assert from 'node:assert/strict';
import {
  ErrorCode,
  type ClientBatch,
  type Reply,
  type Request,
  type ServerBatch,
  type Task,
  type TaskResult,
} from '../../src/protocol/wire.js';
import type { NodeId } from '../../src/raft/ports.js';
import type { Channel } from '../../src/server/node/ports.js';
import type { CoordinatorCluster } from './coordinator-cluster.js';

export type Operation = NonNullable<Request['operation']>;
export type Result = NonNullable<Reply['result']>;

const WATCH_EVERY_MS = 200;
const PAUSE_MS = 20;

interface Call {
  readonly operation: Operation;
  readonly done: (result: Result) => void;
  sentAtMs: number;
}

export interface ClientOptions {
  readonly id: string;
  /** The node to try first. */
  readonly nodeId: NodeId;
  readonly resources: readonly string[];
  readonly onTask: (task: Task, answer: (result: TaskResult) => void) => void;
  /** How long a request may go unanswered before the client tries another node. */
  readonly patienceMs: number;
}

/** A service's session. Like the SDK, it moves to another node and sends everything again. */
export class Client {
  readonly id: string;
  readonly #cluster: CoordinatorCluster;
  readonly #options: ClientOptions;
  readonly #calls = new Map<number, Call>();
  #session: Channel<ClientBatch> | undefined;
  #leaderlessSinceMs: number | undefined;
  #lastRequestId = 0;

  constructor(cluster: CoordinatorCluster, options: ClientOptions) {
    this.id = options.id;
    this.#cluster = cluster;
    this.#options = options;
    this.#connect(options.nodeId);
    this.#watch();
  }

  get unanswered(): number {
    return this.#calls.size;
  }

  /** Asks until there is an answer other than "try again". */
  call(operation: Operation, done: (result: Result) => void): void {
    const id = ++this.#lastRequestId;
    this.#cluster.trace?.(`${this.id} asks #${id} ${JSON.stringify(operation, withoutData)}`);
    this.#calls.set(id, { operation, done, sentAtMs: this.#cluster.clock.nowMs });
    this.#session?.send({ requests: [{ id, operation }], results: [] });
  }

  #connect(nodeId: NodeId): void {
    const cluster = this.#cluster;
    const { id, resources } = this.#options;
    cluster.trace?.(`${id} connects to ${nodeId}`);
    this.#leaderlessSinceMs = cluster.clock.nowMs;
    this.#session = cluster.connect({ id }, nodeId, 'openSession', {
      send: (batch) => this.#receive(batch),
      close: () => this.#moveOn(),
    });
    const requests = Array.from(this.#calls, ([requestId, call]) => {
      call.sentAtMs = cluster.clock.nowMs;
      return { id: requestId, operation: call.operation };
    });
    const announcement = { clientId: id, resources: [...resources] };
    this.#session.send({ requests, results: [], announcement });
  }

  #moveOn(): void {
    if (!this.#session) return;
    const cluster = this.#cluster;
    this.#session.close();
    this.#session = undefined;
    cluster.clock.after(PAUSE_MS, () => this.#connect(cluster.random.pick(cluster.activeIds)));
  }

  #receive({ view, replies, tasks }: ServerBatch): void {
    const { clock, trace } = this.#cluster;
    if (view?.leaderId) this.#leaderlessSinceMs = undefined;
    else if (view) this.#leaderlessSinceMs ??= clock.nowMs;
    for (const task of tasks) {
      trace?.(`${this.id} is given ${JSON.stringify(task, withoutData)}`);
      this.#options.onTask(task, (result) => {
        this.#session?.send({ requests: [], results: [result] });
      });
    }
    for (const { id, result } of replies) {
      trace?.(`${this.id} hears #${id} ${JSON.stringify(result)}`);
      const call = this.#calls.get(id);
      assert.ok(call && result, `${this.id} got a reply to a request that is not waiting`);
      this.#calls.delete(id);
      const code = result.$case === 'failure' ? result.value.code : undefined;
      if (code === ErrorCode.UNAVAILABLE || code === ErrorCode.OVERLOADED) {
        this.#cluster.count(code === ErrorCode.UNAVAILABLE ? 'unavailable' : 'overloaded');
        clock.after(5 * PAUSE_MS, () => this.call(call.operation, call.done));
        if (code === ErrorCode.UNAVAILABLE) this.#moveOn();
      } else {
        call.done(result);
      }
    }
  }

  #watch(): void {
    const { clock } = this.#cluster;
    let oldestMs = this.#leaderlessSinceMs ?? Infinity;
    for (const call of this.#calls.values()) oldestMs = Math.min(oldestMs, call.sentAtMs);
    if (clock.nowMs - oldestMs >= this.#options.patienceMs) this.#moveOn();
    clock.after(WATCH_EVERY_MS, () => this.#watch());
  }
}

function withoutData(key: string, value: unknown): unknown {
  return key === 'data' ? undefined : value;
}
