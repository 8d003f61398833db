/** The admin calls about transactions and locks. */
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import type { CommandResult } from '../../coordinator/commands.js';
import type { Replica } from '../../raft/replica.js';
import type { Leader } from '../node/leader.js';
import type { Log } from '../node/ports.js';
import { AdminError } from './admin-client.js';
import { knownTransactionId, listLocks, listTransactions, showTransaction } from './inspect.js';
import { confirmLeadership, type LeaderOperations } from './leader-operations.js';
import { logOrder } from './log-order.js';
import { fittingRules, RULES } from './order-rules.js';
import { OperatorAction, type OperateTransactionRequest } from './wire.js';

/** A command that has not applied by then has lost its leader. */
const APPLY_TIMEOUT_MS = 3000;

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
    logOrder(log, request, 'acts on a transaction', { xid: request.xid, action });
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

  // Asking for the decision that has been made is a repeat, and no error. But whoever resolves a
  // transaction that still needs attention must not be told that this has helped.
  const { status: standing, outcome } = coordinator.standing(transactionId);
  const repeats = outcome && action === (outcome === 'commit' ? 'commit' : 'rollback');
  if (repeats && (standing !== 'needs-attention' || request.action === OperatorAction.ROLLBACK)) {
    return;
  }
  const others = [...fittingRules(coordinator.transactions.get(transactionId)).values()];
  const choices = new Intl.ListFormat('en-GB', { type: 'disjunction' }).format(
    others.map(({ command }) => `"tx ${command}"`),
  );
  throw new AdminError(
    status.FAILED_PRECONDITION,
    others.includes(rule)
      ? `Nothing was done: branch ${request.branchId} of ${request.xid} does not need attention, ` +
          'but another does. Look at the transaction again.'
      : `Nothing was done: this is only for ${rule.isFor}, and ${request.xid} has the status ` +
          `${standing}.${choices && ` It takes ${choices}.`}`,
  );
}
