import type { Reply, ServerBatch, Task } from '../../protocol/wire.js';
import type { Runtime } from '../../raft/ports.js';
import type { Channel } from './ports.js';
import type { Tallies } from './tallies.js';

/** A request that is being held, and must be dropped if its session closes. */
export interface HeldRequest {
  cancel(): void;
}

/** The leader's end of one client's session. What it sends in one turn leaves as one batch. */
export class LeaderSession {
  clientId = '';
  readonly held = new Set<HeldRequest>();
  readonly #client: Channel<ServerBatch>;
  readonly #runtime: Runtime;
  readonly #tallies: Tallies;
  #outbox: ServerBatch | undefined;
  #closed = false;

  constructor(client: Channel<ServerBatch>, runtime: Runtime, tallies: Tallies) {
    this.#client = client;
    this.#runtime = runtime;
    this.#tallies = tallies;
    // Even an empty batch tells the relay that it has reached a leader.
    this.#batch();
  }

  get closed(): boolean {
    return this.#closed;
  }

  reply(id: number, result: NonNullable<Reply['result']>): void {
    if (result.$case === 'failure') this.#tallies.countFailure(result.value.code);
    this.#batch().replies.push({ id, result });
  }

  assign(task: Task): void {
    this.#batch().tasks.push(task);
  }

  close(): void {
    // Replies that are ready spare their callers a retry.
    this.#flush();
    this.#closed = true;
    this.#client.close();
  }

  #batch(): ServerBatch {
    if (!this.#outbox) {
      this.#outbox = { replies: [], tasks: [] };
      this.#runtime.defer(() => this.#flush());
    }
    return this.#outbox;
  }

  #flush(): void {
    const batch = this.#outbox;
    this.#outbox = undefined;
    if (batch && !this.#closed) this.#client.send(batch);
  }
}
