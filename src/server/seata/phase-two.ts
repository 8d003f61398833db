/** Runs a phase-two task on a Seata client, and reads the client's answer. */
import { Decision, Override, TaskOutcome, type Task } from '../../protocol/wire.js';
import { readNote } from './notes.js';
import { branchTypeOf, toJavaBranchId, type Resource } from './resources.js';
import type { Engine, Sagas } from './saga.js';
import { BranchStatus, nameOf } from './wire/codes.js';
import type { Message } from './wire/messages.js';

/**
 * Until then, a database that does not know an XA branch proves nothing: the branch may not be
 * prepared yet, or be tied to its owner's connection. Java gives up on a branch after 60 seconds of
 * work, and lets go of that connection 10 seconds after the prepare.
 */
export const XA_DOUBT_MS = 120_000;

/** Seata's engine is called for a whole saga, under this id. */
const WHOLE_SAGA = -1n;

export interface Participant {
  readonly sagas: Pick<Sagas, 'recover'>;
  /** Gives the BranchStatus that the client answers with, or rejects. */
  call(message: Message<'branch-commit' | 'branch-rollback'>): Promise<number>;
}

export interface Verdict {
  readonly outcome: TaskOutcome;
  readonly error: string;
}

const DONE: Verdict = { outcome: TaskOutcome.DONE, error: '' };
const UNREADABLE: Verdict = {
  outcome: TaskOutcome.NEEDS_ATTENTION,
  error: "This node cannot read the branch's data. Run the same version of Quorate on every node.",
};

function retryAfter(status: number): Verdict {
  const error = `The Seata client answered ${nameOf(BranchStatus, status)}. Its log has the cause.`;
  return { outcome: TaskOutcome.RETRY, error };
}

function verdictOf(commit: boolean, status: number): Verdict {
  if (status === (commit ? BranchStatus.PhaseTwo_Committed : BranchStatus.PhaseTwo_Rollbacked)) {
    return DONE;
  }
  const isFinal =
    status === BranchStatus.PhaseTwo_CommitFailed_Unretryable ||
    status === BranchStatus.PhaseTwo_RollbackFailed_Unretryable;
  return { ...retryAfter(status), ...(isFinal && { outcome: TaskOutcome.NEEDS_ATTENTION }) };
}

export async function runTask(
  participant: Participant,
  resource: Resource,
  task: Task,
  nowMs: number,
): Promise<Verdict> {
  const { mode } = resource;
  const send = (commit: boolean, branchId: bigint, applicationData: string): Promise<number> =>
    participant.call({
      type: commit ? 'branch-commit' : 'branch-rollback',
      xid: task.xid,
      branchId,
      branchType: branchTypeOf(mode),
      resourceId: resource.id,
      applicationData,
    });
  const branchId = toJavaBranchId(mode, task.branchId);
  // To AT, a commit means just what the operator asks for: keep the rows, drop the undo record.
  const keep = task.override === Override.KEEP;
  if (keep && mode !== 'at') return DONE;
  let commit = keep || task.decision === Decision.COMMIT;

  if (mode === 'saga') return runSagaTask(participant, resource, task);
  if (mode !== 'xa') return verdictOf(commit, await send(commit, branchId, task.data.toString()));

  const note = readNote(task.data);
  if (note?.kind !== 'xa' && note?.kind !== 'xa-abandoned') return UNREADABLE;
  // The application was told that this branch failed, so it must not commit with the rest.
  if (note.kind === 'xa-abandoned') commit = false;
  const status = await send(commit, branchId, '');
  const notFound =
    status === BranchStatus.PhaseTwo_CommitFailed_XAER_NOTA_Retryable ||
    status === BranchStatus.PhaseTwo_RollbackFailed_XAER_NOTA_Retryable;
  const inDoubt = note.kind === 'xa' && nowMs - note.registeredMs < XA_DOUBT_MS;
  return notFound && !inDoubt ? DONE : verdictOf(commit, status);
}

async function runSagaTask(
  participant: Participant,
  resource: Resource,
  { xid, decision, data }: Task,
): Promise<Verdict> {
  const engineOf =
    (sagaXid: string): Engine =>
    (command) =>
      participant.call({
        type: command === 'forward' ? 'branch-commit' : 'branch-rollback',
        xid: sagaXid,
        branchId: WHOLE_SAGA,
        branchType: branchTypeOf('saga'),
        resourceId: resource.id,
        applicationData: ENGINE_STATUSES[command],
      });

  const note = readNote(data);
  switch (note?.kind) {
    case 'saga-step':
      return DONE;
    case 'saga-compensation':
      if (decision === Decision.COMMIT) return DONE;
      return verdictOf(false, await engineOf(xid)('compensate'));
    case 'saga-recovery': {
      const status = await participant.sagas.recover(note.xid, decision, engineOf(note.xid));
      return status === undefined ? DONE : retryAfter(status);
    }
    default:
      return UNREADABLE;
  }
}

/** The engine learns why it is called from the name of a GlobalStatus. */
const ENGINE_STATUSES = {
  forward: 'CommitRetrying',
  compensate: 'RollbackRetrying',
  'timed-out': 'TimeoutRollbacking',
};
