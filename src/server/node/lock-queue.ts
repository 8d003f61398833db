import type { Coordinator } from '../../coordinator/coordinator.js';
import type { LockGroup } from '../../coordinator/lock-table.js';
import { isRollingBack, type Transaction } from '../../coordinator/transaction.js';
import type { LockFailure, LockRequest, Obstacle, Ticket } from './lock-request.js';
import type { Tallies } from './tallies.js';
import { Timers } from './timers.js';
import { WaitLists, type KeyQueue } from './wait-lists.js';

/**
 * The leader's queues for global locks. They only choose when to try: the state machine grants the
 * locks, so a mistake here can cost time but never give a key two holders. They are not replicated,
 * since after a failover every request is sent again.
 *
 * A request waits in the queue of each of its keys, in order of arrival, and a free key is kept for
 * its first waiter even while that one is blocked elsewhere. A transaction that others wait for may
 * pass such a waiter. So the order alone never closes a cycle, and every deadlock is a real one.
 */
export class LockQueue {
  readonly #coordinator: Pick<Coordinator, 'locks' | 'transactions'>;
  readonly #nowMs: () => number;
  readonly #maxWaiters: number;
  readonly #tallies: Tallies;
  readonly #lists = new WaitLists();
  readonly #timeouts = new Timers<Ticket>();
  /** Transactions whose commit is on its way into the log, and will free all their keys. */
  readonly #releasing = new Set<number>();
  // Work for `advance`. Doing it on the spot would recurse once per waiter.
  readonly #ticketsToReview = new Set<Ticket>();
  readonly #queuesToWake = new Set<KeyQueue>();
  #advancing = false;
  #lastNumber = 0;

  constructor(
    coordinator: Pick<Coordinator, 'locks' | 'transactions'>,
    nowMs: () => number,
    maxWaiters: number,
    tallies: Tallies,
  ) {
    this.#coordinator = coordinator;
    this.#nowMs = nowMs;
    this.#maxWaiters = maxWaiters;
    this.#tallies = tallies;
  }

  /** The number of queued requests. */
  get size(): number {
    return this.#lists.size;
  }

  /** Who waits for what, for operators to look at. */
  get waitLists(): Pick<WaitLists, 'queue' | 'queues' | 'ofTransaction'> {
    return this.#lists;
  }

  submit(request: LockRequest): void {
    const ticket: Ticket = {
      request,
      number: ++this.#lastNumber,
      state: 'waiting',
      inQueues: false,
      queuedAtMs: 0,
    };
    const earlier = this.size === 0 ? undefined : this.#earlierCopyOf(request);
    if (earlier) {
      ticket.number = earlier.number;
      this.#fail(earlier, { kind: 'superseded' });
    }
    this.#review(ticket);
    this.advance();
  }

  /** Ends a request: its attempt is over, or its caller has gone. */
  settle(ticket: Ticket): void {
    this.#remove(ticket);
    if (this.size === 0) return;
    // Those who wait for the keys now wait for this transaction, which may close a cycle.
    this.#reviewWaitersOf(ticket.request.transactionId);
    this.advance();
  }

  /** The attempt lost to a command that was ahead of it in the log. */
  retry(ticket: Ticket): void {
    if (ticket.state === 'gone') return;
    ticket.state = 'waiting';
    this.#review(ticket);
    if (ticket.inQueues) this.locksReleased(ticket.request.locks);
    this.advance();
  }

  /**
   * Lets the next waiters follow this transaction's commit into the log, instead of a round of
   * replication later. Call `forgetRelease` once the commit applies.
   */
  expectRelease(transaction: Transaction): void {
    if (this.size === 0) return;
    const releasesAll = transaction.branches.every(
      (branch) => branch.releaseLocksOnCommit && !branch.mustReport && branch.state !== 'failed',
    );
    if (!releasesAll) return;
    this.#releasing.add(transaction.id);
    for (const branch of transaction.branches) this.locksReleased(branch.locks);
    this.advance();
  }

  forgetRelease(transactionId: number): void {
    this.#releasing.delete(transactionId);
  }

  /** Takes note, for the next `advance`. */
  locksReleased(locks: readonly LockGroup[]): void {
    if (this.size === 0) return;
    for (const queue of this.#lists.queuesOf(locks)) this.#queuesToWake.add(queue);
  }

  /** Takes note, for the next `advance`, that a transaction has left the open phase. */
  transactionClosed(transactionId: number, transaction: Transaction | undefined): void {
    if (this.size === 0) return;
    this.#reviewWaitersOf(transactionId);
    if (!transaction || !isRollingBack(transaction)) return;
    for (const ticket of this.#waitersFor(transaction)) this.#ticketsToReview.add(ticket);
  }

  tick(): void {
    for (const ticket of this.#timeouts.takeDue(this.#nowMs())) this.#ticketsToReview.add(ticket);
    this.advance();
  }

  /** Acts on everything noted so far. */
  advance(): void {
    if (this.#advancing) return;
    this.#advancing = true;
    while (this.#ticketsToReview.size > 0 || this.#queuesToWake.size > 0) {
      for (const ticket of this.#ticketsToReview) {
        this.#ticketsToReview.delete(ticket);
        this.#review(ticket);
      }
      for (const queue of this.#queuesToWake) {
        this.#queuesToWake.delete(queue);
        this.#wake(queue);
      }
    }
    this.#advancing = false;
  }

  /** Goes down a queue until someone is trying for its key. */
  #wake({ scope, key, tickets }: KeyQueue): void {
    const holder = this.#coordinator.locks.holder(scope, key);
    if (holder !== undefined && !this.#releasing.has(holder)) return;
    let position = 0;
    for (let ticket = tickets[0]; ticket; ticket = tickets[position]) {
      this.#review(ticket);
      if (ticket.state === 'attempting') return;
      if (tickets[position] === ticket) position++;
    }
  }

  /** Lets a request try, fails it, or leaves it waiting. */
  #review(ticket: Ticket): void {
    if (ticket.state === 'attempting' || ticket.state === 'gone') return;
    const { request } = ticket;
    if (ticket.inQueues && !this.#isOpen(request.transactionId)) {
      return this.#fail(ticket, { kind: 'not-open' });
    }
    const [obstacles, turnTaken] = this.#obstacles(ticket);
    const obstacle = obstacles?.values().next().value ?? turnTaken;
    if (!obstacle) {
      ticket.state = 'attempting';
      return request.attempt(ticket);
    }
    if (!ticket.inQueues) this.#tallies.contention.note(obstacle.scope, obstacle.key);
    const failure = this.#reasonToStop(ticket, obstacle, obstacles ?? new Map());
    if (failure) return this.#fail(ticket, failure);
    if (ticket.inQueues) return;
    this.#enqueue(ticket);
    // The holders are now waited for, so their own requests may pass others.
    for (const holder of obstacles?.keys() ?? []) this.#reviewWaitersOf(holder);
  }

  /** One obstacle for each transaction that holds a key, and a free key that is another's turn. */
  #obstacles(ticket: Ticket): [Map<number, Obstacle> | undefined, Obstacle | undefined] {
    const { locks, transactionId, takesLocks } = ticket.request;
    let held: Map<number, Obstacle> | undefined;
    let turnTaken: Obstacle | undefined;
    for (const { scope, keys } of locks) {
      for (const key of keys) {
        const holder = this.#coordinator.locks.holder(scope, key);
        if (holder === undefined || (takesLocks && this.#releasing.has(holder))) {
          if (!takesLocks || turnTaken || holder === transactionId) continue;
          const queue = this.#lists.queue(scope, key);
          if (queue && this.#mustYield(ticket, queue)) turnTaken = { scope, key, holder };
        } else if (holder !== transactionId && !held?.has(holder)) {
          (held ??= new Map()).set(holder, { scope, key, holder });
        }
      }
    }
    return [held, turnTaken];
  }

  #mustYield(ticket: Ticket, queue: KeyQueue): boolean {
    const { transactionId, waitUntilMs } = ticket.request;
    let behindBlockedWaiter = false;
    for (const other of queue.tickets) {
      if (other.number >= ticket.number) break;
      if (!other.request.takesLocks || other.request.transactionId === transactionId) continue;
      if (other.state === 'attempting') return true;
      behindBlockedWaiter = true;
    }
    // A request is not failed for the sake of a waiter that cannot use the key yet.
    return behindBlockedWaiter && this.#nowMs() < waitUntilMs && !this.#isWaitedFor(transactionId);
  }

  #reasonToStop(
    ticket: Ticket,
    first: Obstacle,
    held: ReadonlyMap<number, Obstacle>,
  ): LockFailure | undefined {
    const { transactionId, waitUntilMs, waitThroughRollback } = ticket.request;
    for (const [holder, obstacle] of held) {
      const transaction = this.#coordinator.transactions.get(holder);
      if (!waitThroughRollback && transaction && isRollingBack(transaction)) {
        return { kind: 'holder-rolling-back', obstacle };
      }
    }
    if (this.#nowMs() >= waitUntilMs) return { kind: 'conflict', obstacle: first };
    const visited = new Set<number>();
    for (const [holder, obstacle] of held) {
      if (this.#waitsFor(holder, transactionId, visited)) return { kind: 'deadlock', obstacle };
    }
    if (!ticket.inQueues && this.size >= this.#maxWaiters) return { kind: 'too-many-waiters' };
    return undefined;
  }

  /** Whether `start` waits for `target`, directly or through others. */
  #waitsFor(start: number, target: number | undefined, visited: Set<number>): boolean {
    if (target === undefined) return false;
    const pending = [start];
    for (let waiter = pending.pop(); waiter !== undefined; waiter = pending.pop()) {
      if (visited.has(waiter)) continue;
      visited.add(waiter);
      for (const ticket of this.#lists.ofTransaction(waiter)) {
        if (ticket.state !== 'waiting') continue;
        for (const holder of this.#obstacles(ticket)[0]?.keys() ?? []) {
          if (holder === target) return true;
          pending.push(holder);
        }
      }
    }
    return false;
  }

  #isWaitedFor(transactionId: number | undefined): boolean {
    if (transactionId === undefined) return false;
    const transaction = this.#coordinator.transactions.get(transactionId);
    return transaction !== undefined && !this.#waitersFor(transaction).next().done;
  }

  #isOpen(transactionId: number | undefined): boolean {
    if (transactionId === undefined) return true;
    return this.#coordinator.transactions.get(transactionId)?.phase.kind === 'open';
  }

  /** Other transactions' requests for the keys that this one holds. */
  *#waitersFor(transaction: Transaction): Generator<Ticket, void> {
    for (const branch of transaction.branches) {
      for (const queue of this.#lists.queuesOf(branch.locks)) {
        for (const ticket of queue.tickets) {
          if (ticket.request.transactionId !== transaction.id) yield ticket;
        }
      }
    }
  }

  #earlierCopyOf({ transactionId, requestKey }: LockRequest): Ticket | undefined {
    if (requestKey === '') return undefined;
    for (const ticket of this.#lists.ofTransaction(transactionId)) {
      if (ticket.state === 'waiting' && ticket.request.requestKey === requestKey) return ticket;
    }
    return undefined;
  }

  #reviewWaitersOf(transactionId: number | undefined): void {
    for (const ticket of this.#lists.ofTransaction(transactionId)) {
      this.#ticketsToReview.add(ticket);
    }
  }

  #fail(ticket: Ticket, failure: LockFailure): void {
    const { kind } = failure;
    if (kind !== 'not-open' && kind !== 'superseded') this.#tallies.lockFailures[kind]++;
    this.#remove(ticket);
    ticket.request.fail(failure);
  }

  #enqueue(ticket: Ticket): void {
    ticket.inQueues = true;
    ticket.queuedAtMs = this.#nowMs();
    this.#lists.add(ticket);
    this.#timeouts.set(ticket, ticket.request.waitUntilMs);
    ticket.request.queued(ticket);
  }

  #remove(ticket: Ticket): void {
    ticket.state = 'gone';
    if (!ticket.inQueues) return;
    ticket.inQueues = false;
    this.#tallies.lockWaits.add(this.#nowMs() - ticket.queuedAtMs);
    this.#lists.remove(ticket);
    this.#timeouts.cancel(ticket, ticket.request.waitUntilMs);
    this.locksReleased(ticket.request.locks);
  }
}
