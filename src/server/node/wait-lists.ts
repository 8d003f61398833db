import { getOrAdd } from '../../common/get-or-add.js';
import type { LockGroup } from '../../coordinator/lock-table.js';
import type { Ticket } from './lock-request.js';

export interface KeyQueue {
  readonly scope: string;
  readonly key: string;
  /** In order of arrival. */
  readonly tickets: Ticket[];
}

const NOBODY: ReadonlySet<Ticket> = new Set();

/** The waiting lock requests, found by key or by transaction. */
export class WaitLists {
  readonly #byKey = new Map<string, Map<string, KeyQueue>>();
  readonly #byTransaction = new Map<number | undefined, Set<Ticket>>();
  #size = 0;

  get size(): number {
    return this.#size;
  }

  queue(scope: string, key: string): KeyQueue | undefined {
    return this.#size === 0 ? undefined : this.#byKey.get(scope)?.get(key);
  }

  *queues(): Generator<KeyQueue, void> {
    for (const queues of this.#byKey.values()) yield* queues.values();
  }

  *queuesOf(locks: readonly LockGroup[]): Generator<KeyQueue, void> {
    for (const { scope, keys } of locks) {
      const queues = this.#byKey.get(scope);
      if (!queues) continue;
      for (const key of keys) {
        const queue = queues.get(key);
        if (queue) yield queue;
      }
    }
  }

  ofTransaction(transactionId: number | undefined): ReadonlySet<Ticket> {
    return transactionId === undefined
      ? NOBODY
      : (this.#byTransaction.get(transactionId) ?? NOBODY);
  }

  add(ticket: Ticket): void {
    const { locks, transactionId } = ticket.request;
    this.#size++;
    getOrAdd(this.#byTransaction, transactionId, () => new Set()).add(ticket);
    for (const { scope, keys } of locks) {
      for (const key of keys) {
        const queues = getOrAdd(this.#byKey, scope, () => new Map<string, KeyQueue>());
        const { tickets } = getOrAdd(queues, key, (): KeyQueue => ({ scope, key, tickets: [] }));
        // A request that first tried the log arrives here late, but keeps its place.
        const before = tickets.findLastIndex((other) => other.number <= ticket.number);
        if (tickets[before] !== ticket) tickets.splice(before + 1, 0, ticket);
      }
    }
  }

  remove(ticket: Ticket): void {
    const { locks, transactionId } = ticket.request;
    this.#size--;
    const siblings = this.#byTransaction.get(transactionId);
    if (siblings?.delete(ticket) && siblings.size === 0) this.#byTransaction.delete(transactionId);
    for (const { scope, key, tickets } of this.queuesOf(locks)) {
      const position = tickets.indexOf(ticket);
      if (position >= 0) tickets.splice(position, 1);
      if (tickets.length > 0) continue;
      const queues = this.#byKey.get(scope);
      if (queues?.delete(key) && queues.size === 0) this.#byKey.delete(scope);
    }
  }
}
