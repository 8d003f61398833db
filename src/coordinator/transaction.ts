import type { LockGroup } from './lock-table.js';
import type { Saga } from './saga.js';

export type RollbackReason = 'requested' | 'timeout' | 'phase-one-failed' | 'operator';

/** The decision, with its reason if it is a rollback. */
export type Outcome = 'commit' | RollbackReason;

export type Phase =
  /** Takes branches until its deadline. */
  | { readonly kind: 'open' }
  /** Commit was asked for, and waits for branches that must report. */
  | { readonly kind: 'closing' }
  /** Undecided in the copy that this cluster was restored from, so only an operator can know. */
  | { readonly kind: 'in-doubt' }
  | { readonly kind: 'decided'; readonly outcome: Outcome };

/** Shared, so that an open transaction costs no object for its phase. */
export const OPEN: Phase = { kind: 'open' };

/** What a resource asks for when it registers a branch. */
export interface BranchSpec {
  readonly resource: string;
  /** The client to which phase two is offered first. */
  readonly clientId: string;
  readonly requestKey: string;
  readonly locks: readonly LockGroup[];
  readonly data: Uint8Array;
  readonly releaseLocksOnCommit: boolean;
  readonly mustReport: boolean;
}

/** Why a branch's phase two cannot finish without an operator. */
export interface Stall {
  readonly error: string;
  readonly evidence: string;
}

export interface Branch extends BranchSpec {
  readonly id: number;
  /** A branch that is `done` has had its phase two, or was withdrawn. */
  readonly state: 'registered' | 'prepared' | 'failed' | 'done';
  readonly stall: Stall | undefined;
  readonly override: 'force' | 'keep' | undefined;
}

/**
 * A transaction that is not finished. Records are replaced and never changed, so a snapshot can
 * hold on to them while the log moves on.
 */
export interface Transaction {
  readonly id: number;
  readonly name: string;
  readonly requestKey: string;
  readonly beganMs: number;
  /** Infinity for a saga that has no timeout. */
  readonly deadlineMs: number;
  readonly phase: Phase;
  /** In order of registration. A branch's `locks` are emptied when they are released. */
  readonly branches: readonly Branch[];
  readonly saga: Saga | undefined;
}

export type TransactionStatus =
  | 'active'
  | 'committing'
  | 'committed'
  | 'rolling-back'
  | 'rolled-back'
  | 'needs-attention'
  | 'unknown';

/** Where a transaction stands, whether it is live, finished or forgotten. */
export interface Standing {
  readonly status: TransactionStatus;
  readonly outcome: Outcome | undefined;
}

const NO_LOCKS: readonly LockGroup[] = [];

export function newBranch(id: number, spec: BranchSpec): Branch {
  return {
    id,
    resource: spec.resource,
    clientId: spec.clientId,
    requestKey: spec.requestKey,
    locks: spec.locks,
    data: spec.data,
    releaseLocksOnCommit: spec.releaseLocksOnCommit,
    mustReport: spec.mustReport,
    state: 'registered',
    stall: undefined,
    override: undefined,
  };
}

/** True while the transaction's timeout, commit or rollback can still decide it. */
export function isUndecided({ phase }: Transaction): boolean {
  return phase.kind === 'open' || phase.kind === 'closing';
}

export function isRollingBack({ phase }: Transaction): boolean {
  return phase.kind === 'decided' && phase.outcome !== 'commit';
}

/** What a commit would decide now, or undefined while a branch still has to report. */
export function commitOutcome({ branches }: Transaction): Outcome | undefined {
  let outcome: Outcome | undefined = 'commit';
  for (const branch of branches) {
    if (branch.state === 'failed') return 'phase-one-failed';
    if (branch.mustReport && branch.state === 'registered') outcome = undefined;
  }
  return outcome;
}

/**
 * The branches whose phase two may run now: all at once to commit, the last alone to roll back. A
 * saga's run is due from the start.
 */
export function dueBranches({ phase, branches, saga }: Transaction): Branch[] {
  if (saga && phase.kind === 'open') return branches.filter((branch) => !branch.stall);
  if (phase.kind !== 'decided') return [];
  if (phase.outcome === 'commit') {
    return branches.filter((branch) => branch.state !== 'done' && !branch.stall);
  }
  const last = branches.findLast((branch) => branch.state !== 'done');
  return last && !last.stall ? [last] : [];
}

export function standingOf({ phase, branches, saga }: Transaction): Standing {
  if (phase.kind !== 'decided') {
    const stuck = phase.kind === 'in-doubt' || (saga && branches[0]?.stall);
    return { status: stuck ? 'needs-attention' : 'active', outcome: undefined };
  }
  const { outcome } = phase;
  if (branches.some((branch) => branch.stall)) return { status: 'needs-attention', outcome };
  return { status: outcome === 'commit' ? 'committing' : 'rolling-back', outcome };
}

/** Roughly what a branch costs in memory, for the limit on a cluster's whole state. */
export function branchBytes(branch: BranchSpec): number {
  let bytes = 200 + branch.data.length;
  for (const { keys } of branch.locks) for (const key of keys) bytes += 64 + key.length;
  return bytes;
}

export function branchByRequestKey(transaction: Transaction, key: string): Branch | undefined {
  return key === '' ? undefined : transaction.branches.find((branch) => branch.requestKey === key);
}

export function dueBranch(transaction: Transaction, branchId: number): Branch | undefined {
  for (const branch of dueBranches(transaction)) if (branch.id === branchId) return branch;
  return undefined;
}

export function allDone({ branches }: Transaction): boolean {
  return branches.every((branch) => branch.state === 'done');
}

// The copies below are spelled out, since a spread costs five times as much on Node 20.

export function withBranches(
  { id, name, requestKey, beganMs, deadlineMs, saga }: Transaction,
  phase: Phase,
  branches: readonly Branch[],
): Transaction {
  return { id, name, requestKey, beganMs, deadlineMs, phase, branches, saga };
}

export function withBranch(transaction: Transaction, revised: Branch): Transaction {
  const branches = transaction.branches.map((branch) =>
    branch.id === revised.id ? revised : branch,
  );
  return withBranches(transaction, transaction.phase, branches);
}

export function withoutLocks(branch: Branch, state: Branch['state'], data: Uint8Array): Branch {
  return {
    id: branch.id,
    resource: branch.resource,
    clientId: branch.clientId,
    requestKey: branch.requestKey,
    locks: NO_LOCKS,
    data,
    releaseLocksOnCommit: branch.releaseLocksOnCommit,
    mustReport: branch.mustReport,
    state,
    stall: branch.stall,
    override: branch.override,
  };
}
