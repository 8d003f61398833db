/**
 * Recovery for Seata's state machine engine, which runs in the application and keeps its own log.
 *
 * Such a saga may still go forward after its timeout, or end up compensated after it was told to go
 * forward, while our decisions are final. So it gets two transactions. Its own has no timeout to
 * speak of, and is decided only once the direction is certain; its one branch compensates. A second,
 * the recovery, has the saga's timeout, and its one branch wakes the engine if the saga is undecided.
 */
import {
  Decision,
  ErrorCode,
  PhaseOneResult,
  TransactionState,
  type LockGroup,
  type TransactionResponse,
} from '../../protocol/wire.js';
import { writeNote, type Note } from './notes.js';
import { resourceName, sagaResource, type Identity } from './resources.js';
import { Refusal, type Session } from './session.js';
import { BranchStatus, GlobalStatus } from './wire/codes.js';

export const SAGA_NAME_PREFIX = '$Saga_';

/** The longest that a request can ask for: 49 days. */
const NO_TIMEOUT_MS = 2 ** 32 - 1;

/** Sends the engine a command for this saga, and gives the BranchStatus that it answers with. */
export type Engine = (command: 'forward' | 'compensate' | 'timed-out') => Promise<number>;

/** The recovery holds this lock while it lives, which is how a saga is told from other transactions. */
const markOf = (xid: string): LockGroup[] => [{ scope: 'seata:saga', keys: [xid] }];

export class Sagas {
  readonly #session: Session;
  readonly #resource: string;

  constructor(session: Session, identity: Identity) {
    this.#session = session;
    this.#resource = resourceName(identity, sagaResource(identity));
  }

  async begin(name: string, timeoutMs: number): Promise<string> {
    const xid = await this.#session.begin(name, NO_TIMEOUT_MS);
    try {
      const recovery = await this.#recoveryOf(xid, timeoutMs);
      await Promise.all([
        this.#register(recovery, { kind: 'saga-recovery', xid }, markOf(xid)),
        this.#register(xid, { kind: 'saga-compensation' }),
      ]);
      return xid;
    } catch (error) {
      await this.#decide('rollback', xid);
      throw error;
    }
  }

  /** Takes the engine's word on how a run ended. As in Seata, it means nothing but for a saga. */
  async report(xid: string, status: number): Promise<TransactionResponse> {
    if (await this.#isSaga(xid)) {
      switch (status) {
        case GlobalStatus.Committed: {
          // If the timeout came first, compensation may have begun, and the recovery will find out.
          const { decision } = await this.#endRecovery(xid);
          if (decision === Decision.COMMIT) return this.#decide('commit', xid);
          break;
        }
        case GlobalStatus.CommitRetrying:
          await this.#endRecovery(xid);
          break;
        case GlobalStatus.Rollbacked:
        case GlobalStatus.Finished:
          await this.#recordUndone(xid);
          await this.#endRecovery(xid);
          break;
        case GlobalStatus.RollbackRetrying:
        case GlobalStatus.TimeoutRollbackRetrying:
        case GlobalStatus.UnKnown:
          await this.#decide('rollback', xid);
          await this.#endRecovery(xid);
      }
    }
    return this.#decide('status', xid);
  }

  /**
   * Phase two of a recovery, which was committed to go forward or has timed out. It gives the
   * engine's last answer if the saga is still undecided.
   */
  async recover(xid: string, decision: Decision, engine: Engine): Promise<number | undefined> {
    const { state } = await this.#decide('status', xid);
    if (state !== TransactionState.ACTIVE) return undefined;
    if (decision === Decision.ROLLBACK) {
      const answer = await engine('timed-out');
      if (answer === BranchStatus.PhaseTwo_Rollbacked) return this.#recordUndone(xid);
      // With this one, a machine whose RecoverStrategy is Forward declines to be compensated.
      if (answer !== BranchStatus.PhaseTwo_CommitFailed_Retryable) return answer;
    }
    const answer = await engine('forward');
    switch (answer) {
      case BranchStatus.PhaseTwo_Committed:
        await this.#decide('commit', xid);
        return undefined;
      case BranchStatus.PhaseTwo_Rollbacked:
      case BranchStatus.PhaseOne_Failed:
        return this.#recordUndone(xid);
      case BranchStatus.PhaseTwo_RollbackFailed_Retryable:
        await this.#decide('rollback', xid);
        return undefined;
      default:
        return answer;
    }
  }

  /** Rolls back a saga that has nothing left to compensate. */
  async #recordUndone(xid: string): Promise<undefined> {
    try {
      const branchId = await this.#register(xid, { kind: 'saga-compensation' });
      await this.#session.ask('report', { xid, branchId, result: PhaseOneResult.WITHDRAWN });
    } catch (error) {
      if (!Refusal.is(error, ErrorCode.ROLLED_BACK, ErrorCode.NOT_ACTIVE)) throw error;
    }
    await this.#decide('rollback', xid);
    return undefined;
  }

  /** Makes the recovery due now. It goes forward, unless the saga is decided by then. */
  async #endRecovery(xid: string): Promise<TransactionResponse> {
    return this.#decide('commit', await this.#recoveryOf(xid, 0));
  }

  /** The request key finds the recovery again while it lives. */
  #recoveryOf(xid: string, timeoutMs: number): Promise<string> {
    return this.#session.begin(`Recovery of saga ${xid}`, timeoutMs, `seata:saga:${xid}`);
  }

  /** The request key finds the branch again, if there is one already. */
  #register(xid: string, note: Note, locks: LockGroup[] = []): Promise<number> {
    return this.#session.register({
      xid,
      resource: this.#resource,
      requestKey: `seata:${note.kind}`,
      data: writeNote(note),
      locks,
    });
  }

  async #isSaga(xid: string): Promise<boolean> {
    const request = { xid: '', locks: markOf(xid), lockWaitMs: 0, waitThroughRollback: false };
    try {
      await this.#session.ask('checkLocks', request);
      return false;
    } catch (error) {
      if (Refusal.is(error, ErrorCode.LOCK_CONFLICT)) return true;
      throw error;
    }
  }

  #decide(operation: 'commit' | 'rollback' | 'status', xid: string): Promise<TransactionResponse> {
    return this.#session.ask(operation, { xid, waitMs: 0 });
  }
}
