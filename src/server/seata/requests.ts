/** Answers the requests of Seata's TM and RM with our own operations. */
import { limits } from '../../protocol/limits.js';
import {
  Decision,
  ErrorCode,
  PhaseOneResult,
  RollbackReason,
  TransactionState,
  type ReportRequest,
  type TransactionResponse,
} from '../../protocol/wire.js';
import { cut } from '../node/text.js';
import { parseLockKey } from './lock-keys.js';
import { writeNote } from './notes.js';
import {
  fromJavaBranchId,
  modeOf,
  resourceName,
  sagaResource,
  toJavaBranchId,
  type Identity,
  type Mode,
  type Resource,
} from './resources.js';
import { SAGA_NAME_PREFIX, type Sagas } from './saga.js';
import { Refusal, type Session } from './session.js';
import { commitStatus, globalStatus, rollbackStatus } from './statuses.js';
import { BranchStatus, BranchType, ExceptionCode, failFastCode, isAtLeast } from './wire/codes.js';
import type { SeataFailure } from './wire/fields.js';
import type { Message } from './wire/messages.js';

/**
 * Seata runs phase two before it answers, and applications count on seeing its effects. It makes an
 * exception for a commit of AT branches alone, which has none.
 */
const PHASE_TWO_WAIT_MS = 5000;

/**
 * An explicit local transaction keeps its rows while it polls for their locks, so it may as well
 * queue, and get a lock the moment that it is free. This is as long as its pause between attempts.
 */
const LOCK_WAIT_MS = 10;

const UNKNOWN: TransactionResponse = {
  state: TransactionState.UNKNOWN,
  decision: Decision.UNSPECIFIED,
  rollbackReason: RollbackReason.UNSPECIFIED,
};

const REQUEST_TYPES = [
  'begin',
  'commit',
  'rollback',
  'status',
  'report',
  'branch-register',
  'branch-report',
  'lock-query',
] as const;

export type SeataRequest = Message<(typeof REQUEST_TYPES)[number]>;

export function isRequest(message: Message): message is SeataRequest {
  return (REQUEST_TYPES as readonly string[]).includes(message.type);
}

/** A client that has registered. */
export interface Caller {
  readonly identity: Identity;
  readonly session: Session;
  readonly sagas: Sagas;
  /** Makes sure that the connection is offered this resource's phase two. */
  serve(resource: Resource): void;
}

/** Undefined where any answer would mislead. The client then times out, and may ask again. */
export function answer(caller: Caller, request: SeataRequest): Promise<Message | undefined> {
  switch (request.type) {
    case 'begin':
      return begin(caller, request);
    case 'branch-register':
      return register(caller, request);
    case 'branch-report':
      return reportBranch(caller, request);
    case 'lock-query':
      return queryLocks(caller, request);
    default:
      return tellStatus(caller, request);
  }
}

function failureOf(error: unknown, code: number): SeataFailure {
  if (!(error instanceof Refusal)) throw error;
  const closed = Refusal.is(error, ErrorCode.ROLLED_BACK, ErrorCode.NOT_ACTIVE);
  const { message } = error as Error;
  return { code: closed ? ExceptionCode.GlobalTransactionNotActive : code, message };
}

async function begin({ session, sagas }: Caller, request: Message<'begin'>): Promise<Message> {
  const result = { type: 'begin-result', failure: undefined, xid: '', extraData: '' } as const;
  // The default name is a whole method signature.
  const name = cut(request.name, limits.nameLength);
  const timeoutMs = Math.max(request.timeoutMs, 0);
  try {
    const xid = name.startsWith(SAGA_NAME_PREFIX)
      ? await sagas.begin(name, timeoutMs)
      : await session.begin(name, timeoutMs);
    return { ...result, xid };
  } catch (error) {
    return { ...result, failure: failureOf(error, ExceptionCode.BeginFailed) };
  }
}

/** The TM reads nothing of these results but their status, so they have no way to fail. */
async function tellStatus(
  { identity, session, sagas }: Caller,
  request: Message<'commit' | 'rollback' | 'status' | 'report'>,
): Promise<Message | undefined> {
  const { type, xid } = request;
  let standing = UNKNOWN;
  try {
    if (xid !== '' && xid.length <= limits.xidLength) {
      standing = await (type === 'report'
        ? sagas.report(xid, request.status)
        : session.ask(type, {
            xid,
            waitMs: type === 'status' ? 0 : PHASE_TWO_WAIT_MS,
            ignoreCleanUp: type === 'commit',
          }));
    }
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
  if (type !== 'commit') {
    const status = type === 'rollback' ? rollbackStatus(standing) : globalStatus(standing);
    return { type: `${type}-result`, failure: undefined, status };
  }
  // Before 1.7, a TM takes any answer at all for success.
  if (standing.decision !== Decision.COMMIT && !isAtLeast(identity.version, 1, 7)) return undefined;
  return { type: 'commit-result', failure: undefined, status: commitStatus(standing) };
}

function dataOf(mode: Mode, applicationData: string): Buffer {
  if (mode === 'xa') return writeNote({ kind: 'xa', registeredMs: Date.now() });
  return mode === 'saga' ? writeNote({ kind: 'saga-step' }) : Buffer.from(applicationData);
}

async function register(caller: Caller, request: Message<'branch-register'>): Promise<Message> {
  const { identity, session } = caller;
  const { xid, branchType, resourceId, lockKey, applicationData } = request;
  const type = 'branch-register-result';
  const keepsRows =
    branchType === BranchType.AT && /"autoCommit"\s*:\s*false/.test(applicationData);
  try {
    const mode = modeOf(branchType);
    if (!mode) throw Refusal.invalid(`Branches of type ${branchType} are not supported.`);
    if (resourceId === '') throw Refusal.invalid('The branch names no resource.');
    // A saga's steps are named after its states, which no client announces.
    const resource = mode === 'saga' ? sagaResource(identity) : { mode, id: resourceId };
    caller.serve(resource);
    const branchId = await session.register({
      xid,
      resource: resourceName(identity, resource),
      data: dataOf(mode, applicationData),
      locks: mode === 'at' ? parseLockKey(resourceId, lockKey) : [],
      releaseLocksOnCommit: mode === 'at',
      // Before 1.5, a wait would hold up the rest of its merged frame.
      lockWaitMs: keepsRows && isAtLeast(identity.version, 1, 5) ? LOCK_WAIT_MS : 0,
    });
    return { type, failure: undefined, branchId: toJavaBranchId(mode, branchId) };
  } catch (error) {
    let code: number = ExceptionCode.BranchRegisterFailed;
    if (Refusal.is(error, ErrorCode.LOCK_CONFLICT, ErrorCode.DEADLOCK)) {
      // The holder's undo needs the rows that this one keeps.
      const inTheWay = keepsRows && error.failure.holderRollingBack;
      code = inTheWay ? failFastCode(identity.version) : ExceptionCode.LockKeyConflict;
    }
    return { type, failure: failureOf(error, code), branchId: 0n };
  }
}

/** What a report comes to, if anything. `mode` is undefined for AT and TCC. */
function meaningOf(
  mode: Mode | undefined,
  { status, applicationData }: Message<'branch-report'>,
): Pick<ReportRequest, 'result' | 'data'> | undefined {
  const failed = isFailure(status);
  // The engine answers for its steps, and may well succeed after one has failed.
  if (mode === 'saga') return undefined;
  if (mode === 'xa') {
    if (status === BranchStatus.PhaseOne_RDONLY) return { result: PhaseOneResult.WITHDRAWN };
    // This follows an ordinary local rollback, after which the application may go on and commit.
    // But it also follows a prepare whose answer was lost, so the branch cannot be forgotten.
    const data = writeNote({ kind: 'xa-abandoned' });
    return failed ? { result: PhaseOneResult.PENDING, data } : undefined;
  }
  // AT reports failure when its local commit throws, and that commit may still have happened.
  if (failed) return { result: PhaseOneResult.FAILED };
  // TCC reports the values that its try added to the context. Success alone changes nothing.
  if (applicationData === '') return undefined;
  return { result: PhaseOneResult.PENDING, data: Buffer.from(applicationData) };
}

function isFailure(status: number): boolean {
  return status === BranchStatus.PhaseOne_Failed || status === BranchStatus.PhaseOne_Timeout;
}

async function reportBranch(
  { session }: Caller,
  request: Message<'branch-report'>,
): Promise<Message> {
  const type = 'branch-report-result';
  const { xid, status } = request;
  try {
    const branch = fromJavaBranchId(request.branchId);
    if (!branch) throw Refusal.invalid(`There is no branch ${String(request.branchId)}.`);
    const meaning = meaningOf(branch.mode, request);
    if (meaning) await session.ask('report', { xid, branchId: branch.branchId, ...meaning });
  } catch (error) {
    // The client would throw this in place of the error that it is reporting.
    if (isFailure(status) && Refusal.is(error, ErrorCode.ROLLED_BACK)) {
      return { type, failure: undefined };
    }
    return { type, failure: failureOf(error, ExceptionCode.BranchReportFailed) };
  }
  return { type, failure: undefined };
}

async function queryLocks({ session }: Caller, request: Message<'lock-query'>): Promise<Message> {
  const type = 'lock-query-result';
  const { xid, branchType, resourceId, lockKey } = request;
  try {
    const locks = branchType === BranchType.AT ? parseLockKey(resourceId, lockKey) : [];
    await session.ask('checkLocks', { xid, locks, lockWaitMs: 0, waitThroughRollback: false });
    return { type, failure: undefined, lockable: 1 };
  } catch (error) {
    if (Refusal.is(error, ErrorCode.LOCK_CONFLICT))
      return { type, failure: undefined, lockable: 0 };
    return { type, failure: failureOf(error, ExceptionCode.LockableCheckFailed), lockable: 0 };
  }
}
