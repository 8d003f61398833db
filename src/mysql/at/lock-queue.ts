import {
  type Lock,
  QuorateError,
  type RegisteredBranch,
  type Resource,
} from '../../client/index.js';

/** Thrown by an attempt that met a global lock and has since let go of all its row locks. */
export class Blocked extends Error {
  readonly locks: readonly Lock[];
  /** Whether it needs to take the locks, or only to see them free. */
  readonly takes: boolean;

  constructor(conflict: QuorateError, locks: readonly Lock[], takes: boolean) {
    super(conflict.message, { cause: conflict });
    this.locks = locks;
    this.takes = takes;
  }
}

export function isConflict(error: unknown): error is QuorateError {
  return error instanceof QuorateError && error.code === 'LOCK_CONFLICT';
}

/**
 * Runs an attempt, and again each time that it is blocked and has had its turn in the queue.
 *
 * A branch that does nothing holds the locks from that turn until the attempt has a branch of its
 * own. It cannot be that branch: undo goes in reverse order of registration, which is the order of
 * the writes only for branches that register while they hold their row locks.
 */
export async function queueingForLocks<Result>(
  resource: Resource,
  xid: string | undefined,
  waitMs: number,
  attempt: () => Promise<Result>,
): Promise<Result> {
  const deadlineMs = performance.now() + waitMs;
  let placeholder: RegisteredBranch | undefined;
  for (;;) {
    let blocked: Blocked;
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof Blocked)) throw error;
      blocked = error;
    } finally {
      if (placeholder !== undefined) await withdraw(placeholder);
      placeholder = undefined;
    }
    const lockWaitMs = Math.floor(deadlineMs - performance.now());
    if (lockWaitMs <= 0) throw blocked.cause;
    const options = { locks: blocked.locks, lockWaitMs, waitThroughRollback: true };
    if (blocked.takes && xid !== undefined) placeholder = await resource.register(xid, options);
    else await resource.checkLocks(xid, options);
  }
}

/** If the report is lost, the branch gets a phase two that finds nothing to do. */
export async function withdraw(branch: RegisteredBranch): Promise<void> {
  await branch.report('withdrawn').catch(() => undefined);
}
