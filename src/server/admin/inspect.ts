/** What operators see of transactions and locks. The caller has made sure that the state is current. */
import { status } from '@grpc/grpc-js';
import { getOrAdd } from '../../common/get-or-add.js';
import type { LockGroup } from '../../coordinator/lock-table.js';
import { emptyJournal, entriesOf, type Journal } from '../../coordinator/saga.js';
import { isUndecided, type Branch, type Transaction } from '../../coordinator/transaction.js';
import { limits } from '../../protocol/limits.js';
import { TransactionState } from '../../protocol/wire.js';
import type { Leader } from '../node/leader.js';
import { toEntryKind } from '../node/saga-validate.js';
import { cut } from '../node/text.js';
import { describeUnknown, toResponse } from '../node/translate.js';
import { AdminError } from './admin-client.js';
import { fittingRules } from './order-rules.js';
import { scan } from './scan.js';
import {
  BranchState,
  type BranchDetail,
  type ListLocksRequest,
  type ListLocksResponse,
  type ListTransactionsRequest,
  type ListTransactionsResponse,
  type LockDetail,
  type StepDetail,
  type TransactionDetail,
  type TransactionSummary,
} from './wire.js';

const DEFAULT_PAGE = 50;
const MAX_PAGE = 10_000;
const BRANCHES_SHOWN = 100;
const STEPS_SHOWN = 100;
const KEYS_SHOWN = 20;
const KEY_LENGTH_SHOWN = 512;
const WAITERS_SHOWN = 10;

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
  throw new AdminError(status.NOT_FOUND, describeUnknown(xid));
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

export async function showTransaction(leader: Leader, id: number): Promise<TransactionDetail> {
  const transaction = leader.coordinator.transactions.get(id);
  const { branches = [], saga } = transaction ?? {};
  const shown = new Set(
    [...branches.filter(({ stall }) => stall), ...branches.toReversed()].slice(0, BRANCHES_SHOWN),
  );
  const journal = saga?.journal ?? emptyJournal();
  return {
    summary: summarise(leader, id),
    branches: branches.filter((branch) => shown.has(branch)).map((one) => describe(leader, one)),
    steps: latestSteps(journal),
    stepCount: journal.steps,
    actions: [...fittingRules(transaction).keys()],
    awaitedLocks: await awaitedLocks(leader, id),
  };
}

export async function listLocks(
  leader: Leader,
  { scope, keyPrefix, xid, onlyContended, limit }: ListLocksRequest,
): Promise<ListLocksResponse> {
  const { coordinator, lockQueue } = leader;
  const holderId = xid === '' ? undefined : knownTransactionId(leader, xid);
  const matches = (lock: Lock): boolean =>
    (scope === '' || lock.scope === scope) &&
    lock.key.startsWith(keyPrefix) &&
    (holderId === undefined || coordinator.locks.holder(lock.scope, lock.key) === holderId);

  const page = new LockPage(leader, pageSize(limit));
  const collect = (lock: Lock): boolean => !matches(lock) || page.add(lock);
  await scan(await contendedLocks(leader, matches), collect);
  if (!onlyContended && !page.more) {
    const { branches = [] } = coordinator.transactions.get(holderId ?? 0) ?? {};
    await scan(holderId === undefined ? coordinator.locks.entries() : locksOf(branches), collect);
  }
  const { locks, more } = page;
  return { locks, more, held: coordinator.locks.size, waiting: lockQueue.size };
}

/** Collects held locks, each once. */
class LockPage {
  readonly locks: LockDetail[] = [];
  more = false;
  readonly #leader: Leader;
  readonly #size: number;
  readonly #seen = new Set<string>();

  constructor(leader: Leader, size: number) {
    this.#leader = leader;
    this.#size = size;
  }

  /** Gives false once a lock did not fit. */
  add(lock: Lock): boolean {
    const holder = this.#leader.coordinator.locks.holder(lock.scope, lock.key);
    const identity = JSON.stringify([lock.scope, lock.key]);
    if (holder === undefined || this.#seen.has(identity)) return true;
    this.more = this.locks.length === this.#size;
    if (this.more) return false;
    this.#seen.add(identity);
    this.locks.push(describeLock(this.#leader, lock, holder));
    return true;
  }
}

/** The longest queues first. They are grouped by length, since sorting them all could not pause. */
async function contendedLocks(
  { lockQueue }: Leader,
  matches: (lock: Lock) => boolean,
): Promise<Iterable<Lock>> {
  const byLength = new Map<number, Lock[]>();
  await scan(lockQueue.waitLists.queues(), (queue) => {
    if (matches(queue)) getOrAdd(byLength, queue.tickets.length, () => []).push(queue);
    return true;
  });
  return (function* () {
    for (const [, locks] of [...byLength].sort(([a], [b]) => b - a)) yield* locks;
  })();
}

async function awaitedLocks(leader: Leader, id: number): Promise<LockDetail[]> {
  const requests = Array.from(leader.lockQueue.waitLists.ofTransaction(id), (t) => t.request);
  const page = new LockPage(leader, KEYS_SHOWN);
  await scan(
    locksOf(requests),
    (lock) => leader.coordinator.locks.holder(lock.scope, lock.key) === id || page.add(lock),
  );
  return page.locks;
}

function latestSteps(journal: Journal): StepDetail[] {
  // A map keeps the place of a key's first entry, and the value of its last.
  const kinds = new Map(entriesOf(journal).map(({ step, kind }) => [step, kind]));
  return [...kinds]
    .slice(-STEPS_SHOWN)
    .map(([step, kind]) => ({ step: cut(step, limits.nameLength), state: toEntryKind(kind) }));
}

function pageSize(limit: number): number {
  return Math.min(limit || DEFAULT_PAGE, MAX_PAGE);
}

function* locksOf(owners: readonly { readonly locks: readonly LockGroup[] }[]): Generator<Lock> {
  for (const { locks } of owners) {
    for (const { scope, keys } of locks) for (const key of keys) yield { scope, key };
  }
}

function countKeys(locks: readonly LockGroup[]): number {
  return locks.reduce((count, { keys }) => count + keys.length, 0);
}

function summarise(leader: Leader, id: number): TransactionSummary {
  const { coordinator } = leader;
  const transaction = coordinator.transactions.get(id);
  const branches = transaction?.branches ?? [];
  const ended = coordinator.sagas.ended(id);
  const saga = transaction?.saga ?? ended;
  const nowMs = leader.nowMs();
  const canTimeOut = transaction && isUndecided(transaction) && transaction.deadlineMs < Infinity;
  return {
    xid: coordinator.xid(id),
    standing: toResponse(coordinator.standing(id)),
    name: (transaction ?? ended)?.name ?? '',
    ageMs: Math.max(0, nowMs - (transaction?.beganMs ?? nowMs)),
    timeLeftMs: canTimeOut ? Math.max(0, transaction.deadlineMs - nowMs) : undefined,
    branchCount: branches.length,
    lockCount: branches.reduce((count, { locks }) => count + countKeys(locks), 0),
    saga: saga !== undefined,
    sagaId: saga?.chosen ? saga.key : '',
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
