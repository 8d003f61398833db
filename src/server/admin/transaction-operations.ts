/** The admin calls about transactions and locks. */
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import type { CommandResult, OperatorAction as Action } from '../../coordinator/commands.js';
import { isUndecided, type Transaction } from '../../coordinator/transaction.js';
import { limits } from '../../protocol/limits.js';
import type { Replica } from '../../raft/replica.js';
import type { Leader } from '../node/leader.js';
import type { Log } from '../node/ports.js';
import { cut } from '../node/translate.js';
import { AdminError } from './admin-client.js';
import { knownTransactionId, listLocks, listTransactions, showTransaction } from './inspect.js';
import { confirmLeadership, type LeaderOperations } from './leader-operations.js';
import { OperatorAction, type OperateTransactionRequest } from './wire.js';

/** A command that has not applied by then has lost its leader. */
const APPLY_TIMEOUT_MS = 3000;

interface Rule {
  readonly action: Action;
  readonly needsReason: boolean;
  readonly fits: (transaction: Transaction, branchId: number) => boolean;
  readonly isFor: string;
}

const inDoubt = ({ phase }: Transaction): boolean => phase.kind === 'in-doubt';

function override(action: 'keep' | 'force'): Rule {
  return {
    action,
    needsReason: true,
    fits: ({ branches }, branchId) => branches.some(({ id, stall }) => id === branchId && stall),
    isFor: 'a transaction with a branch that needs attention',
  };
}

function decision(action: 'commit' | 'rollback'): Rule {
  return {
    action,
    needsReason: true,
    fits: inDoubt,
    isFor: 'one that is in doubt after a restore',
  };
}

const RULES = new Map<OperatorAction, Rule>([
  [
    OperatorAction.ROLLBACK,
    { action: 'rollback', needsReason: false, fits: isUndecided, isFor: 'an active transaction' },
  ],
  [
    OperatorAction.RETRY,
    {
      action: 'retry',
      needsReason: false,
      fits: (transaction) =>
        inDoubt(transaction)
          ? transaction.saga !== undefined
          : transaction.branches.some(({ stall }) => stall),
      isFor: 'a transaction with a branch that needs attention, or a saga in doubt',
    },
  ],
  [OperatorAction.KEEP, override('keep')],
  [OperatorAction.FORCE, override('force')],
  [OperatorAction.DECIDE_COMMIT, decision('commit')],
  [OperatorAction.DECIDE_ROLLBACK, decision('rollback')],
]);

export function transactionOperations(
  replica: Replica,
  leader: Leader,
  log: Log,
): Pick<
  LeaderOperations,
  'listTransactions' | 'showTransaction' | 'operateTransaction' | 'listLocks'
> {
  const current = (): Promise<void> => confirmLeadership(replica);
  return {
    listTransactions: (request) => current().then(() => listTransactions(leader, request)),
    listLocks: (request) => current().then(() => listLocks(leader, request)),
    showTransaction: ({ xid }) =>
      current().then(() => showTransaction(leader, knownTransactionId(leader, xid))),
    async operateTransaction(request) {
      await current();
      const id = knownTransactionId(leader, request.xid);
      await operate(leader, id, request, log);
      return await showTransaction(leader, id);
    },
  };
}

async function operate(
  leader: Leader,
  transactionId: number,
  request: OperateTransactionRequest,
  log: Log,
): Promise<void> {
  const { coordinator, proposals } = leader;
  const rule = RULES.get(request.action);
  if (!rule) throw new AdminError(status.INVALID_ARGUMENT, 'The request names no action.');
  if (rule.needsReason && request.reason.trim() === '') {
    throw new AdminError(status.INVALID_ARGUMENT, 'Give a reason. It is kept in the log.');
  }
  const { action } = rule;
  const transaction = coordinator.transactions.get(transactionId);
  if (transaction && rule.fits(transaction, request.branchId)) {
    // Logged first, so that an action whose leader dies under it still leaves a trace.
    const [operator, reason] = [request.operator, request.reason].map((text) =>
      cut(text, limits.errorLength),
    );
    log.warn({ xid: request.xid, action, operator, reason }, 'An operator acts on a transaction');
    const result = await Promise.race([
      new Promise<CommandResult>((applied) => {
        proposals.submit({ kind: 'operate', transactionId, action }, applied);
      }),
      sleep(APPLY_TIMEOUT_MS, undefined, { ref: false }),
    ]);
    if (!result) {
      throw new AdminError(status.UNAVAILABLE, 'The leader was lost. The action may have applied.');
    }
    if (result.kind !== 'ignored') return;
  }

  // Asking for the decision that has been made is a repeat, and no error.
  const { status: standing, outcome } = coordinator.standing(transactionId);
  if (outcome && action === (outcome === 'commit' ? 'commit' : 'rollback')) return;
  throw new AdminError(
    status.FAILED_PRECONDITION,
    `Nothing was done: this is only for ${rule.isFor}, and ${request.xid} has the status ` +
      `${standing}. "quorate tx show" says what can be done.`,
  );
}
