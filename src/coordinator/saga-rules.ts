import { required } from '../common/assert.js';
import { APPLIED, IGNORED, type Command, type CommandOf, type CommandResult } from './commands.js';
import {
  append,
  countOf,
  emptyJournal,
  hasRoomFor,
  holdsToken,
  sagaBytes,
  type Saga,
} from './saga.js';
import type { State } from './state.js';
import {
  dueBranches,
  isRollingBack,
  newBranch,
  OPEN,
  type Branch,
  type Outcome,
  type Transaction,
} from './transaction.js';

export type SagaTransaction = Transaction & { readonly saga: Saga };

export function isSaga(transaction: Transaction | undefined): transaction is SagaTransaction {
  return transaction?.saga !== undefined;
}

export function runOf({ branches }: SagaTransaction): Branch {
  return required(branches[0], "a saga's branch");
}

/** The steps of the coordinator that sagas share with every other transaction. */
interface Transitions {
  state(): State;
  /** Stores the transaction, tells the leader, and announces what is due. */
  publish(before: Transaction | undefined, after: Transaction): void;
  decide(transaction: Transaction, outcome: Outcome): CommandResult;
  finishBranch(transaction: Transaction, branchId: number): CommandResult;
}

/** The saga as it goes into its decision. With nothing to compensate, it needs no runner to end. */
export function sagaAtDecision(transaction: SagaTransaction, outcome: Outcome): Transaction {
  const done = outcome === 'commit' || transaction.saga.journal.length === 0;
  const state = done ? 'done' : 'registered';
  return withRun(transaction, { state, stall: undefined, override: undefined });
}

/** The saga in a restored cluster. Its runner may know of steps that this journal lacks. */
export function sagaAtAdoption(transaction: SagaTransaction): Transaction {
  return { ...transaction, saga: { ...transaction.saga, claimKey: '' } };
}

/** What commands do to sagas. */
export class SagaRules {
  readonly #transitions: Transitions;

  constructor(transitions: Transitions) {
    this.#transitions = transitions;
  }

  start(command: CommandOf<'start-saga'>): CommandResult {
    const { name, key, chosen, timeoutMs } = command;
    const state = this.#transitions.state();
    const knownId = state.sagas.transactionId(name, command);
    if (knownId !== undefined) return { kind: 'created', id: knownId };
    const run = newBranch(state.ids.nextBranchId(state.nowMs), {
      resource: command.resource,
      clientId: command.clientId,
      requestKey: '',
      locks: [],
      data: command.input,
      releaseLocksOnCommit: false,
      mustReport: false,
    });
    const transaction: Transaction = {
      id: state.ids.nextTransactionId(),
      name,
      requestKey: '',
      beganMs: state.nowMs,
      deadlineMs: timeoutMs === 0 ? Infinity : state.nowMs + timeoutMs,
      phase: OPEN,
      branches: [run],
      saga: { key, chosen, token: 0, claimKey: '', journal: emptyJournal(), result: undefined },
    };
    state.add(transaction);
    this.#transitions.publish(undefined, transaction);
    return { kind: 'created', id: transaction.id };
  }

  /** Returns nothing for a command that treats a saga like any other transaction. */
  apply(transaction: SagaTransaction, command: Command): CommandResult | undefined {
    switch (command.kind) {
      case 'claim-saga':
        return this.#claim(transaction, command);
      case 'record-saga':
        return holdsToken(transaction.saga, command.token)
          ? this.#record(transaction, command)
          : IGNORED;
      case 'conclude-saga':
        return holdsToken(transaction.saga, command.token)
          ? this.#conclude(transaction, command)
          : IGNORED;
      case 'operate':
        return command.action === 'retry' && transaction.phase.kind === 'in-doubt'
          ? this.#resume(transaction)
          : undefined;
      case 'rollback':
        return undefined;
      default:
        // The rest would change the saga without its token.
        return IGNORED;
    }
  }

  #claim(transaction: SagaTransaction, command: CommandOf<'claim-saga'>): CommandResult {
    const { saga } = transaction;
    if (dueBranches(transaction).length === 0) return IGNORED;
    if (saga.claimKey === command.claimKey) return APPLIED;
    const token = Math.max(saga.token + 1, command.leastToken);
    this.#store(transaction, { token, claimKey: command.claimKey });
    return APPLIED;
  }

  #record(transaction: SagaTransaction, command: CommandOf<'record-saga'>): CommandResult {
    const { journal } = transaction.saga;
    const { position, entries } = command;
    if (position + entries.length <= journal.length) return APPLIED;
    const untimely = isRollingBack(transaction) ? 'started' : 'compensated';
    if (position !== journal.length || countOf(untimely, entries) > 0) return IGNORED;
    if (!hasRoomFor(journal, entries)) return { kind: 'full' };
    // An operator's order is for the step that was stuck, and must not pass on to the next.
    const next = withRun(transaction, { override: undefined });
    this.#store(next, { journal: append(journal, entries) });
    return APPLIED;
  }

  #conclude(
    transaction: SagaTransaction,
    { conclusion }: CommandOf<'conclude-saga'>,
  ): CommandResult {
    const transitions = this.#transitions;
    switch (conclusion.kind) {
      case 'succeeded':
      case 'failed': {
        if (isRollingBack(transaction)) return IGNORED;
        const outcome = conclusion.kind === 'succeeded' ? 'commit' : 'phase-one-failed';
        return transitions.decide(this.#store(transaction, { result: conclusion.result }), outcome);
      }
      case 'compensated':
        return transitions.finishBranch(transaction, runOf(transaction).id);
      case 'stalled': {
        const released = this.#store(transaction, { claimKey: '' });
        const stalled = withRun(released, { stall: conclusion.stall, override: undefined });
        transitions.publish(transaction, stalled);
        return APPLIED;
      }
    }
  }

  /** Its timeout starts again, or the time spent restoring would roll it back at once. */
  #resume(transaction: SagaTransaction): CommandResult {
    const timeoutMs = transaction.deadlineMs - transaction.beganMs;
    this.#transitions.publish(transaction, {
      ...withRun(transaction, { stall: undefined }),
      deadlineMs: this.#transitions.state().nowMs + timeoutMs,
      phase: OPEN,
    });
    return APPLIED;
  }

  #store(transaction: SagaTransaction, changes: Partial<Saga>): SagaTransaction {
    const state = this.#transitions.state();
    const next = { ...transaction, saga: { ...transaction.saga, ...changes } };
    state.branchBytes += sagaBytes(next.saga) - sagaBytes(transaction.saga);
    state.transactions.set(next.id, next);
    return next;
  }
}

function withRun(
  transaction: SagaTransaction,
  changes: Partial<Pick<Branch, 'state' | 'stall' | 'override'>>,
): SagaTransaction {
  return { ...transaction, branches: [{ ...runOf(transaction), ...changes }] };
}
