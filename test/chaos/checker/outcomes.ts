/** Checks that callers, branches and books all show the outcome that the cluster remembers. */
import type { TransactionStatus } from '../../../src/client/index.js';
import { getOrAdd } from '../../../src/common/get-or-add.js';
import { type Bank, BANKS } from '../transfer.js';
import type { Call, Digest } from './digest.js';
import type { Books } from './findings.js';

export type StatusOf = (xid: string | undefined) => TransactionStatus | 'never-begun';

export function nameOf({ transfer, xid }: Call): string {
  return xid === undefined ? transfer.id : `${transfer.id} (${xid})`;
}

export function* wrongReplies({ calls }: Digest, statusOf: StatusOf): Generator<string> {
  for (const call of calls.values()) {
    const status = statusOf(call.xid);
    const committed = status === 'committed';
    if (status === 'unknown') yield `The cluster has forgotten ${nameOf(call)}.`;
    else if (call.told === (committed ? 'failed' : 'committed')) {
      yield `${nameOf(call)} is ${status}, but its caller was told that it ${call.told}.`;
    }
    const { intent, mode } = call.transfer;
    const unasked = mode !== 'saga' && call.commitAskedMs === undefined;
    if (committed && (unasked || intent === 'throw' || intent === 'refuse')) {
      yield `${nameOf(call)} is committed, although it failed or never asked for that.`;
    }
  }
}

export function* wrongBranches({ branches }: Digest, statusOf: StatusOf): Generator<string> {
  for (const branch of branches.values()) {
    const status = statusOf(branch.xid);
    const name = `Branch ${branch.branchId} of ${branch.xid}, which is ${status},`;
    const opposite = status === 'committed' ? 'rollback' : 'commit';
    if (branch[opposite]) yield `${name} was given a ${opposite}.`;
    if ((branch.finishedMs ?? branch.withdrawnMs) === undefined)
      yield `${name} was never finished.`;
  }
}

export function* wrongBooks(
  { calls }: Digest,
  statusOf: StatusOf,
  books: Readonly<Record<Bank, Books>>,
): Generator<string> {
  const committed = [...calls.values()].filter(({ xid }) => statusOf(xid) === 'committed');
  for (const bank of BANKS) {
    yield* wrongBalances(bank, committed, books[bank]);

    // The entries say which transfers are to blame.
    const found = new Map<string, string[]>();
    for (const { transfer, state } of books[bank].entries) {
      getOrAdd(found, transfer, () => []).push(state);
    }
    for (const call of calls.values()) {
      const status = statusOf(call.xid);
      const states = found.get(call.transfer.id)?.join(' and ') ?? 'missing';
      found.delete(call.transfer.id);
      if (states === (status === 'committed' ? 'booked' : 'missing')) continue;
      yield `${nameOf(call)} is ${status}, but in ${bank} it is ${states}.`;
    }
    for (const id of found.keys()) yield `${bank} has an entry for ${id}, which nobody called.`;
  }
}

function* wrongBalances(bank: Bank, committed: Call[], { accounts }: Books): Generator<string> {
  const sums = new Map<number, number>();
  for (const leg of committed.flatMap(({ transfer }) => transfer.legs)) {
    if (leg.bank === bank) sums.set(leg.account, (sums.get(leg.account) ?? 0) + leg.amount);
  }
  for (const { id, balance, reserved } of accounts) {
    const sum = sums.get(id) ?? 0;
    sums.delete(id);
    if (balance !== sum) yield `Account ${id} in ${bank} has ${balance}, not ${sum}.`;
    if (reserved !== 0) yield `Account ${id} in ${bank} still has ${reserved} reserved.`;
  }
  for (const id of sums.keys()) yield `Account ${id} in ${bank} is gone.`;
}
