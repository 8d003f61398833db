import assert from 'node:assert/strict';
import {
  Decision,
  ErrorCode,
  PhaseOneResult,
  RollbackReason,
  TransactionState,
  type RegisterRequest,
  type Task,
  type TransactionResponse,
} from '../../src/protocol/wire.js';
import type { Operation, Result } from './client.js';

/** A transaction only ever moves down this list. */
const STAGES = { active: 0, decided: 1, finished: 2 } as const;

const STAGE_OF: Partial<Record<TransactionState, number>> = {
  [TransactionState.ACTIVE]: STAGES.active,
  [TransactionState.COMMITTING]: STAGES.decided,
  [TransactionState.ROLLING_BACK]: STAGES.decided,
  [TransactionState.NEEDS_ATTENTION]: STAGES.decided,
  [TransactionState.COMMITTED]: STAGES.finished,
  [TransactionState.ROLLED_BACK]: STAGES.finished,
};

interface BranchRecord {
  readonly transaction: TransactionRecord;
  readonly request: RegisterRequest;
  /** Known from the reply to its register, or from its phase two. */
  id?: number;
  granted: boolean;
  reportSent?: PhaseOneResult;
  reportHeard: boolean;
  phaseTwoDone: boolean;
}

export interface TransactionRecord {
  readonly xid: string;
  /** No timeout may come before this, if all clocks are right. */
  readonly earliestTimeoutMs: number;
  readonly branches: BranchRecord[];
  commitAsked: boolean;
  rollbackAsked: boolean;
  decision?: Decision;
  /** The furthest that any client has been told. */
  stage: number;
}

/** A branch's data starts with its request key, which is how a task is traced back to it. */
export function branchData(requestKey: string, paddingBytes = 0): Buffer {
  return Buffer.concat([Buffer.from(`${requestKey} `), Buffer.alloc(paddingBytes)]);
}

/** From the grant until the first moment at which the coordinator could have let go. */
function surelyHoldsLocks(branch: BranchRecord): boolean {
  const { request, transaction } = branch;
  if (!branch.granted || branch.phaseTwoDone) return false;
  if (branch.reportSent === PhaseOneResult.WITHDRAWN) return false;
  const mayBeCommitted = transaction.commitAsked && transaction.decision !== Decision.ROLLBACK;
  return !(request.releaseLocksOnCommit && mayBeCommitted);
}

function owedPhaseTwo(branch: BranchRecord): boolean {
  const withdrawn = branch.reportSent === PhaseOneResult.WITHDRAWN;
  return branch.id !== undefined && !branch.phaseTwoDone && !withdrawn;
}

/**
 * Checks Quorate's promises from what clients send and are told, and from nothing else: it never
 * looks inside a node.
 */
export class Auditor {
  readonly transactions = new Map<string, TransactionRecord>();
  readonly #branches = new Map<string, BranchRecord>();
  readonly #holders = new Set<BranchRecord>();
  readonly #nowMs: () => number;
  readonly #clocksAreRight: boolean;

  constructor(nowMs: () => number, { clocksAreRight }: { clocksAreRight: boolean }) {
    this.#nowMs = nowMs;
    this.#clocksAreRight = clocksAreRight;
  }

  /** Notes a request as it is first sent, and returns the check for its answer. */
  onRequest(operation: Operation): (result: Result) => void {
    if (operation.$case === 'begin') return this.#onBegin(operation.value.timeoutMs);
    const transaction = this.transactions.get(operation.value.xid);
    const check = this.#checkFor(operation, transaction!);
    const stageBefore = transaction?.stage ?? STAGES.active;
    return (result) => {
      if (result.$case !== 'failure') return check(result, stageBefore);
      const { code, message } = result.value;
      if (code === ErrorCode.ROLLED_BACK) return this.#learn(transaction!, Decision.ROLLBACK);
      const expected =
        code === ErrorCode.NOT_ACTIVE
          ? transaction?.commitAsked
          : code === ErrorCode.LOCK_CONFLICT || code === ErrorCode.DEADLOCK;
      assert.ok(expected, `a sound ${operation.$case} failed: ${message}`);
    };
  }

  /** Notes a task as it arrives, and returns what to call once its handler has succeeded. */
  onTask({ xid, branchId, data, decision }: Task): () => void {
    const branch = this.#branches.get(data.toString('latin1', 0, data.indexOf(' ')));
    assert.ok(branch?.transaction.xid === xid, `${xid} has a branch that nobody registered`);
    this.#identify(branch, branchId);
    this.#learn(branch.transaction, decision);
    const withdrawn = branch.reportHeard && branch.reportSent === PhaseOneResult.WITHDRAWN;
    assert.ok(!withdrawn, `a withdrawn branch of ${xid} got phase two`);
    if (decision === Decision.ROLLBACK) {
      const later = branch.transaction.branches.filter(({ id }) => (id ?? 0) > branchId);
      assert.ok(!later.some(owedPhaseTwo), `${xid} is not undone in reverse order`);
    }
    return () => (branch.phaseTwoDone = true);
  }

  #onBegin(timeoutMs: number): (result: Result) => void {
    const earliestTimeoutMs = this.#clocksAreRight ? this.#nowMs() + timeoutMs : 0;
    return (result) => {
      assert.ok(result.$case === 'begin', 'a begin failed');
      const { xid } = result.value;
      assert.ok(!this.transactions.has(xid), `${xid} was handed out twice`);
      this.transactions.set(xid, {
        xid,
        earliestTimeoutMs,
        branches: [],
        commitAsked: false,
        rollbackAsked: false,
        stage: STAGES.active,
      });
    };
  }

  #checkFor(
    operation: Exclude<Operation, { $case: 'begin' }>,
    transaction: TransactionRecord,
  ): (result: Result, stageBefore: number) => void {
    switch (operation.$case) {
      case 'register':
        return this.#onRegister(transaction, operation.value);
      case 'report': {
        if (operation.value.result === PhaseOneResult.PENDING) return () => {};
        const branch = transaction.branches.find(({ id }) => id === operation.value.branchId)!;
        branch.reportSent = operation.value.result;
        return () => {
          branch.reportHeard = true;
          this.#checkRightToCommit(transaction);
        };
      }
      case 'checkLocks': {
        const rivals = this.#rivals(operation.value);
        return () => {
          const holder = rivals.find(surelyHoldsLocks)?.transaction.xid;
          assert.ok(!holder, `stale read: keys were called free while ${holder} held one`);
        };
      }
      default:
        if (operation.$case === 'commit') transaction.commitAsked = true;
        if (operation.$case === 'rollback') transaction.rollbackAsked = true;
        return (result, stageBefore) => {
          assert.ok(result.$case === 'transaction', 'the reply is of another kind');
          const least = operation.$case === 'status' ? STAGES.active : STAGES.decided;
          this.#onStanding(transaction, result.value, Math.max(least, stageBefore));
        };
    }
  }

  #onRegister(transaction: TransactionRecord, request: RegisterRequest): (result: Result) => void {
    const branch = {
      transaction,
      request,
      granted: false,
      reportHeard: false,
      phaseTwoDone: false,
    };
    transaction.branches.push(branch);
    this.#branches.set(request.requestKey, branch);
    const rivalsBefore = this.#rivals(request);
    return (result) => {
      assert.ok(result.$case === 'register', 'the reply is of another kind');
      this.#identify(branch, result.value.branchId);
      branch.granted = true;
      // A slow reply may come after the keys have passed on, to a rival that was not there before.
      const rivals = surelyHoldsLocks(branch) ? this.#rivals(request) : rivalsBefore;
      const holder = rivals.find(surelyHoldsLocks)?.transaction.xid;
      assert.ok(!holder, `${transaction.xid} was granted a key that ${holder} holds`);
      this.#holders.add(branch);
    };
  }

  #onStanding(transaction: TransactionRecord, told: TransactionResponse, least: number): void {
    const { xid } = transaction;
    const stage = STAGE_OF[told.state];
    assert.ok(stage !== undefined, `the cluster does not know ${xid}`);
    assert.ok(stage >= least, `stale read: ${xid} was reported further along before`);
    if (stage === STAGES.active) return;
    this.#learn(transaction, told.decision);
    if (told.rollbackReason === RollbackReason.TIMEOUT) {
      assert.ok(this.#nowMs() >= transaction.earliestTimeoutMs, `${xid} timed out early`);
    } else if (told.rollbackReason === RollbackReason.REQUESTED) {
      assert.ok(transaction.rollbackAsked, `${xid} was rolled back unasked`);
    }
    if (stage < STAGES.finished) return;
    transaction.stage = stage;
    const committed = told.state === TransactionState.COMMITTED;
    this.#learn(transaction, committed ? Decision.COMMIT : Decision.ROLLBACK);
    assert.ok(!transaction.branches.some(owedPhaseTwo), `${xid} finished without its phase two`);
  }

  #learn(transaction: TransactionRecord, decision: Decision): void {
    transaction.decision ??= decision;
    assert.ok(transaction.decision === decision, `${transaction.xid} has two outcomes`);
    transaction.stage = Math.max(transaction.stage, STAGES.decided);
    this.#checkRightToCommit(transaction);
  }

  #checkRightToCommit({ xid, decision, commitAsked, branches }: TransactionRecord): void {
    if (decision !== Decision.COMMIT) return;
    assert.ok(commitAsked, `${xid} was committed unasked`);
    for (const { id, request, reportSent, reportHeard } of branches) {
      const failed = reportSent === PhaseOneResult.FAILED;
      const unready = request.mustReport ? failed || !reportSent : failed && reportHeard;
      assert.ok(id === undefined || !unready, `${xid} was committed without a good phase one`);
    }
  }

  #identify(branch: BranchRecord, id: number): void {
    branch.id ??= id;
    assert.ok(branch.id === id, `one register made two branches of ${branch.transaction.xid}`);
  }

  /** The branches of other transactions that are sure to hold one of the keys now. */
  #rivals({ xid, locks }: Pick<RegisterRequest, 'xid' | 'locks'>): BranchRecord[] {
    const rivals = [];
    for (const holder of this.#holders) {
      if (!owedPhaseTwo(holder)) this.#holders.delete(holder);
      if (holder.transaction.xid === xid || !surelyHoldsLocks(holder)) continue;
      const overlaps = holder.request.locks.some((held) =>
        locks.some(
          ({ scope, keys }) => scope === held.scope && keys.some((key) => held.keys.includes(key)),
        ),
      );
      if (overlaps) rivals.push(holder);
    }
    return rivals;
  }
}
