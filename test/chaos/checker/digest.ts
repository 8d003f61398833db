/** Folds a history, line by line, into the little that the checks need of each transfer and branch. */
import { required } from '../../../src/common/assert.js';
import { getOrAdd } from '../../../src/common/get-or-add.js';
import type { Event } from '../history.js';
import type { Transfer } from '../transfer.js';

export interface Call {
  readonly transfer: Transfer;
  /** Undefined if it never began, or began without its TM hearing of it. */
  xid?: string;
  commitAskedMs?: number;
  /** Whether a leg ran to its end, so that a rollback had something to undo. */
  wrote?: true;
  /** Undefined if the caller was killed first. */
  told?: 'committed' | 'failed' | 'unknown';
}

export interface BranchLife {
  readonly xid: string;
  readonly branchId: number;
  keys: readonly string[];
  /** When its RM heard that it was registered, if it ever did. */
  grantedMs?: number;
  withdrawnMs?: number;
  /** When its phase two first succeeded. */
  finishedMs?: number;
  /** The handlers that were called for it, with or without success. */
  commit?: true;
  rollback?: true;
}

/** No outage explains these. The last is the wording of a failed assertion. */
const BUG =
  /^(INTERNAL|INVALID_ARGUMENT|LIMIT_EXCEEDED|UNSUPPORTED_SQL|NEEDS_ATTENTION|(Type|Range|Reference|Syntax)Error):|Broken invariant/;
const MAX_BUGS = 1000;

export class Digest {
  readonly calls = new Map<string, Call>();
  readonly branches = new Map<string, BranchLife>();
  /** How many of each kind. */
  readonly faults = new Map<string, number>();
  /** How many callers got each error code. */
  readonly errors = new Map<string, number>();
  readonly bugs: string[] = [];
  /** How often a branch was refused a key that another transaction held. */
  conflicts = 0;

  add(event: Event): void {
    const { error, endMs } = event;
    const failure = error && `${error.code}: ${error.message}`;
    if (failure !== undefined && BUG.test(failure) && this.bugs.length < MAX_BUGS) {
      this.bugs.push(`A ${event.type} on ${event.process} at ${endMs} ms failed with ${failure}`);
    }
    switch (event.type) {
      case 'call':
        this.calls.set(event.transfer.id, { transfer: event.transfer });
        break;
      case 'begin':
        this.#call(event).xid = event.xid;
        break;
      case 'leg':
        if (!error) this.#call(event).wrote = true;
        break;
      case 'compensation':
        break;
      case 'commit':
        this.#call(event).commitAskedMs = endMs;
        break;
      case 'reply':
        if (error) count(this.errors, error.code);
        this.#call(event).told = toldBy(error?.code);
        break;
      case 'register': {
        const { xid, branchId, keys } = event;
        if (error?.code === 'LOCK_CONFLICT' || error?.code === 'DEADLOCK') this.conflicts++;
        if (branchId === undefined) break;
        Object.assign(this.#branch({ xid, branchId }), { keys, grantedMs: endMs });
        break;
      }
      case 'withdraw':
        this.#branch(event).withdrawnMs ??= endMs;
        break;
      case 'phase-two': {
        const branch = this.#branch(event);
        branch[event.verb] = true;
        // Lines of different processes need not be in order of time.
        if (!error) branch.finishedMs = Math.min(branch.finishedMs ?? Infinity, endMs);
        break;
      }
      case 'fault':
        if (!error) count(this.faults, event.kind);
        break;
    }
  }

  #call({ id }: { id: string }): Call {
    return required(this.calls.get(id), `a call line for ${id}`);
  }

  #branch({ xid, branchId }: { xid: string; branchId: number }): BranchLife {
    return getOrAdd(this.branches, `${xid}/${branchId}`, () => ({ xid, branchId, keys: [] }));
  }
}

/** Every error but one promises that the transfer does not commit. */
function toldBy(code: string | undefined): Call['told'] {
  if (code === undefined) return 'committed';
  return code === 'OUTCOME_UNKNOWN' ? 'unknown' : 'failed';
}

function count(counts: Map<string, number>, name: string): void {
  counts.set(name, (counts.get(name) ?? 0) + 1);
}
