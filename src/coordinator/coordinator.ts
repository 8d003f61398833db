import type { ReadonlyChurnMap } from '../common/churn-map.js';
import {
  APPLIED,
  IGNORED,
  type Command,
  type CommandBatch,
  type CommandOf,
  type CommandResult,
  type OperatorAction,
} from './commands.js';
import type { LockGroup, LockTable } from './lock-table.js';
import type { Outcomes } from './outcomes.js';
import { NO_DATA } from './packing.js';
import type { SagaIndex } from './saga-index.js';
import { isSaga, sagaAtAdoption, sagaAtDecision, SagaRules } from './saga-rules.js';
import { captureSnapshot, SnapshotLoader } from './snapshot-codec.js';
import { State } from './state.js';
import {
  allDone,
  branchByRequestKey,
  branchBytes,
  commitOutcome,
  dueBranch,
  dueBranches,
  isUndecided,
  newBranch,
  OPEN,
  standingOf,
  withBranch,
  withBranches,
  withoutLocks,
  type Branch,
  type Outcome,
  type Standing,
  type Transaction,
} from './transaction.js';

/** How long a commit waits for branches that must report. Every replica must use the same value. */
export const REPORT_WAIT_MS = 5000;

/** What the leader needs to hear. It is called in the middle of a command, so it only takes note. */
export interface Observer {
  /** A transaction began (no `before`), finished (no `after`), changed phase or stalled. */
  transactionChanged(id: number, before?: Transaction, after?: Transaction): void;
  /** This branch's phase two may run now. */
  branchDue(transaction: Transaction, branch: Branch): void;
  locksReleased(locks: readonly LockGroup[]): void;
}

const CONFLICT: CommandResult = { kind: 'conflict' };

/**
 * The replicated state machine, which alone decides. The same commands in the same order give the
 * same state on every node, and a command that comes late or twice does no harm.
 */
export class Coordinator {
  observer: Observer | undefined;
  #state: State;
  readonly #sagaRules = new SagaRules({
    state: () => this.#state,
    publish: (before, after) => {
      this.#change(before, after);
      this.#announceDue(after);
    },
    decide: (transaction, outcome) => this.#decide(transaction, outcome),
    finishBranch: (transaction, branchId) => this.#finishBranch(transaction, branchId),
  });

  constructor(state = new State()) {
    this.#state = state;
  }

  get nowMs(): number {
    return this.#state.nowMs;
  }

  get clusterId(): string | undefined {
    return this.#state.ids.clusterId;
  }

  /** The unfinished transactions by id, oldest first. */
  get transactions(): ReadonlyChurnMap<number, Transaction> {
    return this.#state.transactions;
  }

  get locks(): Pick<LockTable, 'size' | 'holder' | 'entries'> {
    return this.#state.locks;
  }

  get outcomes(): Pick<Outcomes, 'get' | 'bytes' | 'hasOlderThan'> {
    return this.#state.outcomes;
  }

  get sagas(): Pick<SagaIndex, 'transactionId' | 'ended' | 'endedBytes' | 'hasOlderThan'> {
    return this.#state.sagas;
  }

  /** Roughly the memory that all branches take, with their keys, data and saga journals. */
  get branchBytes(): number {
    return this.#state.branchBytes;
  }

  xid(transactionId: number): string {
    return this.#state.ids.xid(transactionId);
  }

  transactionId(xid: string): number | undefined {
    return this.#state.ids.transactionId(xid);
  }

  /** The unfinished transaction with this XID. */
  find(xid: string): Transaction | undefined {
    const transactionId = this.transactionId(xid);
    return transactionId === undefined ? undefined : this.#state.transactions.get(transactionId);
  }

  standing(transactionId: number | undefined): Standing {
    if (transactionId === undefined) return { status: 'unknown', outcome: undefined };
    const transaction = this.#state.transactions.get(transactionId);
    if (transaction) return standingOf(transaction);
    const outcome =
      this.#state.outcomes.get(transactionId) ?? this.#state.sagas.ended(transactionId)?.outcome;
    if (outcome === undefined) return { status: 'unknown', outcome };
    return { status: outcome === 'commit' ? 'committed' : 'rolled-back', outcome };
  }

  snapshot(): Generator<Uint8Array, void> {
    return captureSnapshot(this.#state);
  }

  restore(): { add(chunk: Uint8Array): void; finish(): void } {
    const loader = new SnapshotLoader();
    return {
      add: (chunk) => loader.add(chunk),
      finish: () => {
        this.#state = loader.finish();
      },
    };
  }

  applyBatch({ timeMs, commands }: CommandBatch): void {
    for (const command of commands) this.apply(command, timeMs);
  }

  apply(command: Command, timeMs: number): CommandResult {
    const state = this.#state;
    if (timeMs > state.nowMs) state.nowMs = timeMs;
    if (command.kind === 'begin') return this.#begin(command);
    if (command.kind === 'adopt') return this.#adopt(command.clusterId);
    if (command.kind === 'forget-outcomes') {
      state.outcomes.forget(command.beforeMs);
      return APPLIED;
    }
    if (command.kind === 'start-saga') return this.#sagaRules.start(command);
    if (command.kind === 'forget-sagas') {
      state.sagas.forget(command);
      return APPLIED;
    }

    const transaction = state.transactions.get(command.transactionId);
    if (!transaction) return IGNORED;
    // Whichever command comes first after the deadline applies the timeout, so a commit and the
    // leader's timer cannot disagree.
    if (isUndecided(transaction) && state.nowMs >= transaction.deadlineMs) {
      this.#decide(transaction, transaction.phase.kind === 'open' ? 'timeout' : 'phase-one-failed');
      // A saga's runner goes on to compensate, so what it has to record still counts.
      return transaction.saga ? this.apply(command, timeMs) : IGNORED;
    }
    const sagaResult = isSaga(transaction) && this.#sagaRules.apply(transaction, command);
    if (sagaResult) return sagaResult;
    switch (command.kind) {
      case 'register':
        return this.#register(transaction, command);
      case 'report':
        return this.#report(transaction, command);
      case 'commit':
        return transaction.phase.kind === 'open' ? this.#close(transaction) : IGNORED;
      case 'rollback':
        return isUndecided(transaction) ? this.#decide(transaction, 'requested') : IGNORED;
      case 'expire':
      case 'claim-saga':
      case 'record-saga':
      case 'conclude-saga':
        return IGNORED;
      case 'finish-branch':
        return this.#finishBranch(transaction, command.branchId);
      case 'stall-branch':
        return this.#stallBranch(transaction, command);
      case 'operate':
        return this.#operate(transaction, command.action);
    }
  }

  #adopt(clusterId: string): CommandResult {
    if (clusterId === this.clusterId) return IGNORED;
    this.#state.ids.startEra(clusterId);
    // The cluster that this state came from may have decided these either way since.
    for (const found of this.#state.transactions.values()) {
      const transaction = isSaga(found) ? this.#store(sagaAtAdoption(found)) : found;
      if (!isUndecided(transaction)) continue;
      this.#change(transaction, { ...transaction, phase: { kind: 'in-doubt' } });
    }
    return APPLIED;
  }

  #begin({ name, timeoutMs, requestKey }: CommandOf<'begin'>): CommandResult {
    const state = this.#state;
    const knownId = state.idsByRequestKey.get(requestKey);
    if (knownId !== undefined) return { kind: 'created', id: knownId };
    const transaction: Transaction = {
      id: state.ids.nextTransactionId(),
      name,
      requestKey,
      beganMs: state.nowMs,
      deadlineMs: state.nowMs + timeoutMs,
      phase: OPEN,
      branches: [],
      saga: undefined,
    };
    state.add(transaction);
    this.observer?.transactionChanged(transaction.id, undefined, transaction);
    return { kind: 'created', id: transaction.id };
  }

  #register(transaction: Transaction, command: CommandOf<'register'>): CommandResult {
    const state = this.#state;
    if (!isUndecided(transaction)) return IGNORED;
    const known = branchByRequestKey(transaction, command.requestKey);
    if (known) return { kind: 'created', id: known.id };
    if (transaction.phase.kind !== 'open') return IGNORED;
    if (!state.locks.acquire(transaction.id, command.locks)) return CONFLICT;

    const branch = newBranch(state.ids.nextBranchId(state.nowMs), command);
    state.branchBytes += branchBytes(branch);
    // A spread leaves room for 16 more branches, which many open transactions would each pay for.
    const branches =
      transaction.branches.length === 0 ? [branch] : [...transaction.branches, branch];
    this.#store(withBranches(transaction, OPEN, branches));
    return { kind: 'created', id: branch.id };
  }

  #report(transaction: Transaction, command: CommandOf<'report'>): CommandResult {
    const branch = transaction.branches.find(({ id }) => id === command.branchId);
    if (!branch || !isUndecided(transaction)) return IGNORED;
    if (branch.state === 'failed' || branch.state === 'done') return APPLIED;

    const reported =
      command.result === 'withdrawn'
        ? this.#retire(transaction, branch)
        : this.#revise(branch, {
            ...branch,
            state: command.result === 'pending' ? branch.state : command.result,
            data: command.data ?? branch.data,
          });
    const next = this.#store(withBranch(transaction, reported));
    const outcome = next.phase.kind === 'closing' ? commitOutcome(next) : undefined;
    return outcome ? this.#decide(next, outcome) : APPLIED;
  }

  #close(transaction: Transaction): CommandResult {
    const outcome = commitOutcome(transaction);
    if (outcome) return this.#decide(transaction, outcome);
    const deadlineMs = Math.min(transaction.deadlineMs, this.#state.nowMs + REPORT_WAIT_MS);
    this.#change(transaction, { ...transaction, deadlineMs, phase: { kind: 'closing' } });
    return APPLIED;
  }

  #decide(transaction: Transaction, outcome: Outcome): CommandResult {
    const ready = isSaga(transaction) ? sagaAtDecision(transaction, outcome) : transaction;
    const branches = ready.branches.map((branch) =>
      outcome === 'commit' && branch.releaseLocksOnCommit
        ? this.#release(transaction, branch, branch.state, branch.data)
        : branch,
    );
    const decided = withBranches(transaction, { kind: 'decided', outcome }, branches);
    if (allDone(decided)) return this.#finish(transaction, decided, outcome);
    this.#change(transaction, decided);
    this.#announceDue(decided);
    return APPLIED;
  }

  #finishBranch(transaction: Transaction, branchId: number): CommandResult {
    const branch = dueBranch(transaction, branchId);
    if (!branch || transaction.phase.kind !== 'decided') return IGNORED;
    const { outcome } = transaction.phase;
    const next = withBranch(transaction, this.#retire(transaction, branch));
    if (allDone(next)) return this.#finish(transaction, next, outcome);
    this.#store(next);
    // A commit's branches all fell due at the decision.
    if (outcome !== 'commit') this.#announceDue(next);
    return APPLIED;
  }

  #stallBranch(transaction: Transaction, command: CommandOf<'stall-branch'>): CommandResult {
    const branch = dueBranch(transaction, command.branchId);
    if (!branch) return IGNORED;
    const stalled: Branch = { ...branch, stall: command.stall, override: undefined };
    this.#change(transaction, withBranch(transaction, stalled));
    return APPLIED;
  }

  #operate(transaction: Transaction, action: OperatorAction): CommandResult {
    const { kind } = transaction.phase;
    if (action === 'commit') {
      return kind === 'in-doubt' ? this.#decide(transaction, 'commit') : IGNORED;
    }
    if (action === 'rollback') {
      return kind === 'decided' ? IGNORED : this.#decide(transaction, 'operator');
    }
    if (!transaction.branches.some((branch) => branch.stall)) return IGNORED;
    const override = action === 'retry' ? undefined : action;
    const branches = transaction.branches.map((branch) =>
      branch.stall ? { ...branch, stall: undefined, override } : branch,
    );
    const resumed = { ...transaction, branches };
    this.#change(transaction, resumed);
    this.#announceDue(resumed);
    return APPLIED;
  }

  #finish(before: Transaction, finished: Transaction, outcome: Outcome): CommandResult {
    this.#state.remove(finished, outcome);
    this.#state.outcomes.record(finished.id, outcome, this.#state.nowMs);
    this.observer?.transactionChanged(finished.id, before, undefined);
    return APPLIED;
  }

  /** The branch once it is done, with its locks released and its data dropped. */
  #retire(transaction: Transaction, branch: Branch): Branch {
    return this.#release(transaction, branch, 'done', NO_DATA);
  }

  /** Frees a branch's locks, and returns the branch as it is then. */
  #release({ id }: Transaction, branch: Branch, state: Branch['state'], data: Uint8Array): Branch {
    if (branch.locks.length > 0) {
      this.#state.locks.release(id, branch.locks);
      this.observer?.locksReleased(branch.locks);
    }
    return this.#revise(branch, withoutLocks(branch, state, data));
  }

  #revise(before: Branch, after: Branch): Branch {
    this.#state.branchBytes += branchBytes(after) - branchBytes(before);
    return after;
  }

  #store(transaction: Transaction): Transaction {
    this.#state.transactions.set(transaction.id, transaction);
    return transaction;
  }

  #change(before: Transaction | undefined, after: Transaction): void {
    this.#store(after);
    this.observer?.transactionChanged(after.id, before, after);
  }

  #announceDue(transaction: Transaction): void {
    const { observer } = this;
    if (!observer) return;
    for (const branch of dueBranches(transaction)) observer.branchDue(transaction, branch);
  }
}
