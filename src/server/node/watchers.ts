import { getOrAdd } from '../../common/get-or-add.js';
import type { Coordinator } from '../../coordinator/coordinator.js';
import type { Standing } from '../../coordinator/transaction.js';
import type { HeldRequest, LeaderSession } from './leader-session.js';
import { Timers } from './timers.js';
import { standingResult } from './translate.js';

interface Watch {
  readonly session: LeaderSession;
  readonly requestId: number;
  readonly transactionId: number | undefined;
  /** Until then, only a transaction that is finished or needs attention is an answer. */
  readonly untilMs: number;
  /** "Active" is no answer to a commit, however long the decision takes. */
  readonly needsDecision: boolean;
  /** A commit counts as finished if its phase two only cleans up. */
  readonly ignoreCleanUp?: boolean;
}

const COMMITTED: Standing = { status: 'committed', outcome: 'commit' };

type Watcher = Watch & HeldRequest;

/** Holds the replies to commit, rollback and status until there is something to say. */
export class Watchers {
  readonly #coordinator: Pick<Coordinator, 'standing' | 'transactions'>;
  readonly #nowMs: () => number;
  readonly #byTransaction = new Map<number | undefined, Set<Watcher>>();
  readonly #timeouts = new Timers<Watcher>();

  constructor(coordinator: Pick<Coordinator, 'standing' | 'transactions'>, nowMs: () => number) {
    this.#coordinator = coordinator;
    this.#nowMs = nowMs;
  }

  /** The state must be current: call it after a read barrier, or as the request's command applies. */
  add(watch: Watch): void {
    if (watch.session.closed || this.#answer(watch)) return;
    const watcher: Watcher = { ...watch, cancel: () => this.#remove(watcher) };
    getOrAdd(this.#byTransaction, watch.transactionId, () => new Set()).add(watcher);
    this.#timeouts.set(watcher, watch.untilMs);
    watch.session.held.add(watcher);
  }

  transactionChanged(transactionId: number): void {
    if (this.#byTransaction.size === 0) return;
    for (const watcher of this.#byTransaction.get(transactionId) ?? []) this.#review(watcher);
  }

  tick(): void {
    for (const watcher of this.#timeouts.takeDue(this.#nowMs())) this.#review(watcher);
  }

  #review(watcher: Watcher): void {
    if (this.#answer(watcher)) this.#remove(watcher);
  }

  #standing({ transactionId, ignoreCleanUp }: Watch): Standing {
    const standing = this.#coordinator.standing(transactionId);
    if (!ignoreCleanUp || transactionId === undefined || standing.status !== 'committing') {
      return standing;
    }
    const branches = this.#coordinator.transactions.get(transactionId)?.branches;
    return branches?.every((branch) => branch.releaseLocksOnCommit) ? COMMITTED : standing;
  }

  #answer(watch: Watch): boolean {
    const { session, requestId, untilMs, needsDecision } = watch;
    const standing = this.#standing(watch);
    if (needsDecision && standing.status === 'active') return false;
    if (isUnderway(standing) && this.#nowMs() < untilMs) return false;
    session.reply(requestId, standingResult(standing));
    return true;
  }

  #remove(watcher: Watcher): void {
    const watchers = this.#byTransaction.get(watcher.transactionId);
    if (watchers?.delete(watcher) && watchers.size === 0) {
      this.#byTransaction.delete(watcher.transactionId);
    }
    this.#timeouts.cancel(watcher, watcher.untilMs);
    watcher.session.held.delete(watcher);
  }
}

function isUnderway({ status }: Standing): boolean {
  return status === 'active' || status === 'committing' || status === 'rolling-back';
}
