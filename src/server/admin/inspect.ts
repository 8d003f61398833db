/** What operators see of transactions and locks. The caller has made sure that the state is current. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import type { LockGroup } from '../../coordinator/lock-table.js';
import { isUndecided, type Branch, type Transaction } from '../../coordinator/transaction.js';
import { TransactionState } from '../../protocol/wire.js';
import type { Leader } from '../node/leader.js';
import { cut, quote, toResponse } from '../node/translate.js';
import { AdminError } from './admin-client.js';
import {
  BranchState,
  type BranchDetail,
  type ListLocksRequest,
  type ListLocksResponse,
  type ListTransactionsRequest,
  type ListTransactionsResponse,
  type LockDetail,
  type TransactionDetail,
  type TransactionSummary,
} from './wire.js';

const DEFAULT_PAGE = 50;
const MAX_PAGE = 10_000;
const BRANCHES_SHOWN = 100;
const KEYS_SHOWN = 20;
const KEY_LENGTH_SHOWN = 512;
const WAITERS_SHOWN = 10;
/** A scan lets other work in after this many items. */
const ITEMS_PER_TURN = 20_000;

const BRANCH_STATES: Record<Branch['state'], BranchState> = {
  registered: BranchState.REGISTERED,
  prepared: BranchState.PREPARED,
  failed: BranchState.FAILED,
  done: BranchState.DONE,
};

interface Lock {
  readonly scope: string;
  readonly key: string;
}

export function knownTransactionId({ coordinator }: Leader, xid: string): number {
  const id = coordinator.transactionId(xid);
  if (id !== undefined && coordinator.standing(id).status !== 'unknown') return id;
  throw new AdminError(
    status.NOT_FOUND,
    `This cluster does not know transaction ${quote(xid)}: another began it, or it ended long ago.`,
  );
}

export async function listTransactions(
  leader: Leader,
  { state, name, resource, olderThanMs, afterXid, limit }: ListTransactionsRequest,
): Promise<ListTransactionsResponse> {
  const { coordinator } = leader;
  const afterId = afterXid === '' ? 0 : knownTransactionId(leader, afterXid);
  const beganByMs = leader.nowMs() - olderThanMs;
  const matches = (transaction: Transaction): boolean =>
    transaction.beganMs <= beganByMs &&
    (name === '' || transaction.name === name) &&
    (resource === '' || transaction.branches.some((branch) => branch.resource === resource)) &&
    (state === TransactionState.UNSPECIFIED ||
      toResponse(coordinator.standing(transaction.id)).state === state);

  const page: ListTransactionsResponse = { transactions: [], matching: 0, more: false };
  await scan(coordinator.transactions.values(), (transaction) => {
    if (!matches(transaction)) return true;
    page.matching++;
    if (transaction.id <= afterId) return true;
    page.more = page.transactions.length === pageSize(limit);
    if (!page.more) page.transactions.push(summarise(leader, transaction.id));
    return true;
  });
  return page;
}

export function showTransaction(leader: Leader, id: number): TransactionDetail {
  const all = leader.coordinator.transactions.get(id)?.branches ?? [];
  const shown = new Set(
    [...all.filter(({ stall }) => stall), ...all.toReversed()].slice(0, BRANCHES_SHOWN),
  );
  const branches = all.filter((branch) => shown.has(branch)).map((one) => describe(leader, one));
  return { summary: summarise(leader, id), branches };
}

export async function listLocks(
  leader: Leader,
  { scope, keyPrefix, xid, onlyContended, limit }: ListLocksRequest,
): Promise<ListLocksResponse> {
  const { coordinator, lockQueue } = leader;
  const holderId = xid === '' ? undefined : knownTransactionId(leader, xid);
  const found = new Map<string, LockDetail>();
  let more = false;

  const visit = (lock: Lock): boolean => {
    if ((scope !== '' && lock.scope !== scope) || !lock.key.startsWith(keyPrefix)) return true;
    const holder = coordinator.locks.holder(lock.scope, lock.key);
    if (holder === undefined || (holderId ?? holder) !== holder) return true;
    const identity = JSON.stringify([lock.scope, lock.key]);
    if (found.has(identity)) return true;
    more = found.size === pageSize(limit);
    if (!more) found.set(identity, describeLock(leader, lock, holder));
    return !more;
  };
  const contended = [...lockQueue.waitLists.queues()];
  await scan(
    contended.sort((a, b) => b.tickets.length - a.tickets.length),
    visit,
  );
  if (!onlyContended) {
    const holder = holderId === undefined ? undefined : coordinator.transactions.get(holderId);
    await scan(holderId === undefined ? coordinator.locks.entries() : locksOf(holder), visit);
  }
  return {
    locks: [...found.values()],
    more,
    held: coordinator.locks.size,
    waiting: lockQueue.size,
  };
}

function pageSize(limit: number): number {
  return Math.min(limit || DEFAULT_PAGE, MAX_PAGE);
}

/** Visits items until `visit` returns false. The state may move on between turns. */
async function scan<Item>(items: Iterable<Item>, visit: (item: Item) => boolean): Promise<void> {
  let count = 0;
  for (const item of items) {
    if (!visit(item)) return;
    if (++count % ITEMS_PER_TURN === 0) await nextTurn();
  }
}

function* locksOf(transaction: Transaction | undefined): Generator<Lock> {
  for (const branch of transaction?.branches ?? []) {
    for (const { scope, keys } of branch.locks) for (const key of keys) yield { scope, key };
  }
}

function countKeys(locks: readonly LockGroup[]): number {
  return locks.reduce((count, { keys }) => count + keys.length, 0);
}

function summarise(leader: Leader, id: number): TransactionSummary {
  const { coordinator } = leader;
  const transaction = coordinator.transactions.get(id);
  const branches = transaction?.branches ?? [];
  const nowMs = leader.nowMs();
  const canTimeOut = transaction && isUndecided(transaction) && transaction.deadlineMs < Infinity;
  return {
    xid: coordinator.xid(id),
    standing: toResponse(coordinator.standing(id)),
    name: transaction?.name ?? '',
    ageMs: Math.max(0, nowMs - (transaction?.beganMs ?? nowMs)),
    timeLeftMs: canTimeOut ? Math.max(0, transaction.deadlineMs - nowMs) : undefined,
    branchCount: branches.length,
    lockCount: branches.reduce((count, { locks }) => count + countKeys(locks), 0),
    saga: transaction?.saga !== undefined,
  };
}

function describe({ phaseTwo }: Leader, branch: Branch): BranchDetail {
  const progress = phaseTwo.attemptsOf(branch.id);
  let room = KEYS_SHOWN;
  const locks = branch.locks.slice(0, KEYS_SHOWN).map(({ scope, keys }) => {
    const shown = keys.slice(0, room).map((key) => cut(key, KEY_LENGTH_SHOWN));
    room -= shown.length;
    return { scope, keys: shown };
  });
  return {
    branchId: branch.id,
    resource: branch.resource,
    state: branch.stall ? BranchState.NEEDS_ATTENTION : BRANCH_STATES[branch.state],
    lockCount: countKeys(branch.locks),
    locks: locks.filter(({ keys }) => keys.length > 0),
    attempts: progress?.attempts ?? 0,
    lastError: branch.stall?.error ?? progress?.lastError ?? '',
    evidence: branch.stall?.evidence ?? '',
    unserved: progress !== undefined && !phaseTwo.isServed(branch.resource),
  };
}

function describeLock(leader: Leader, { scope, key }: Lock, holder: number): LockDetail {
  const { coordinator, lockQueue } = leader;
  const tickets = lockQueue.waitLists.queue(scope, key)?.tickets ?? [];
  return {
    scope,
    key: cut(key, KEY_LENGTH_SHOWN),
    holderXid: coordinator.xid(holder),
    waiterCount: tickets.length,
    waiterXids: tickets
      .slice(0, WAITERS_SHOWN)
      .map(({ request: { transactionId: id } }) => (id === undefined ? '' : coordinator.xid(id))),
  };
}
