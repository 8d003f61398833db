import { AsyncLocalStorage } from 'node:async_hooks';
import { QuorateError } from './errors.js';
import type { Scope, ScopeOutcome, ScopeParticipant } from './types.js';

/** One client's scope, on top of those of the other clients. */
interface Frame {
  readonly context: Context;
  readonly scope: TransactionScope | undefined;
  readonly outer: Frame | undefined;
}

// Shared by all clients, because before Node 24 each AsyncLocalStorage that has ever run makes
// every promise in the process slower. It stays switched off until the first scope is entered.
const storage = new AsyncLocalStorage<Frame | undefined>();

/** Runs a function outside the transactions of every client. */
export function detached<T>(work: () => T): T {
  return storage.getStore() ? storage.run(undefined, work) : work();
}

/** Knows which of one client's scopes the running code is in. */
export class Context {
  get scope(): TransactionScope | undefined {
    let frame = storage.getStore();
    while (frame && frame.context !== this) frame = frame.outer;
    return frame?.scope;
  }

  run<T>(scope: TransactionScope | undefined, work: () => T): T {
    if (scope === this.scope) return work();
    return storage.run({ context: this, scope, outer: this.#others(storage.getStore()) }, work);
  }

  /** Leaves out our own frame, or a loop that schedules itself would grow the chain for ever. */
  #others(frame: Frame | undefined): Frame | undefined {
    if (!frame) return undefined;
    return frame.context === this ? frame.outer : { ...frame, outer: this.#others(frame.outer) };
  }
}

export class TransactionScope implements Scope {
  readonly xid: string;
  /** Whether the transaction commits when this scope ends, rather than in some caller. */
  readonly commits: boolean;
  /** The longest that a participant has asked for. */
  commitWaitMs = 0;
  #ended = false;
  #participants: Set<{ readonly participant: ScopeParticipant }> | undefined;
  #failure: { readonly error: unknown } | undefined;

  constructor(xid: string, commits: boolean) {
    this.xid = xid;
    this.commits = commits;
  }

  get ended(): boolean {
    return this.#ended;
  }

  enlist(participant: ScopeParticipant): () => void {
    this.checkLive();
    this.commitWaitMs = Math.max(this.commitWaitMs, participant.commitWaitMs ?? 0);
    const entry = { participant };
    const participants = (this.#participants ??= new Set()).add(entry);
    return () => {
      participants.delete(entry);
    };
  }

  checkLive(): void {
    if (!this.#ended) return;
    throw new QuorateError(
      'NOT_ACTIVE',
      `This work was started in transaction ${this.xid}, and has outlived the function that ` +
        'started it. Await it there, or start it with outside() if it is not part of the transaction.',
      { xid: this.xid },
    );
  }

  /** Makes the scope fail with this error even if its function returns. The first error wins. */
  fail(error: unknown): void {
    this.#failure ??= { error };
  }

  /**
   * Ends every participant. After `returned` it rejects if the scope has failed. After `threw` it
   * never rejects, since the function's own error is the one to report. It returns no promise when
   * there is nothing to wait for.
   */
  end(outcome: ScopeOutcome): Promise<void> | undefined {
    if (this.#ended) return undefined;
    this.#ended = true;
    return this.#participants?.size || this.#failure ? this.#endParticipants(outcome) : undefined;
  }

  async #endParticipants(outcome: ScopeOutcome): Promise<void> {
    for (const { participant } of this.#participants ?? []) {
      try {
        await participant.end(this.#failure ? 'threw' : outcome);
      } catch (error) {
        this.fail(error);
      }
    }
    this.#participants = undefined;
    if (this.#failure && outcome === 'returned') throw this.#failure.error;
  }
}
