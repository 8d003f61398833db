/** The two requests that may have to wait for locks: register and check. */

import type { CommandOf } from '../../coordinator/commands.js';
import type { LockGroup } from '../../coordinator/lock-table.js';
import { branchByRequestKey } from '../../coordinator/transaction.js';
import type { CheckLocksRequest, RegisterRequest } from '../../protocol/wire.js';
import { refuseRegister } from './admission.js';
import type { Duties } from './duties.js';
import type { HeldRequest, LeaderSession } from './leader-session.js';
import type { LockFailure, LockRequest, Ticket } from './lock-request.js';
import { lockFailureResult, notOpenResult, type Result } from './translate.js';

export function register(
  duties: Duties,
  session: LeaderSession,
  requestId: number,
  request: RegisterRequest,
): void {
  const { coordinator } = duties;
  const transaction = coordinator.find(request.xid);
  const repeated = transaction && branchByRequestKey(transaction, request.requestKey);
  if (!transaction || (transaction.phase.kind !== 'open' && !repeated)) {
    return refuseNotOpen(duties, session, requestId, request.xid);
  }
  const refusal = repeated ? undefined : refuseRegister(duties, transaction, request);
  if (refusal) return session.reply(requestId, refusal);

  const registration = new Registration(duties, session, requestId, request, {
    kind: 'register',
    transactionId: transaction.id,
    resource: request.resource,
    clientId: session.clientId,
    requestKey: request.requestKey,
    // The state machine answers a repeat from the branch it has, so that one need not queue.
    locks: repeated ? [] : request.locks,
    data: request.data,
    releaseLocksOnCommit: request.releaseLocksOnCommit,
    mustReport: request.mustReport,
  });
  duties.lockQueue.submit(registration);
}

export function checkLocks(
  duties: Duties,
  session: LeaderSession,
  requestId: number,
  request: CheckLocksRequest,
): void {
  duties.afterReadBarrier(session, () => {
    const { coordinator } = duties;
    const transaction = coordinator.find(request.xid);
    if (request.xid !== '' && transaction?.phase.kind !== 'open') {
      return session.reply(requestId, notOpen(duties, request.xid));
    }
    duties.lockQueue.submit(new LockCheck(duties, session, requestId, request, transaction?.id));
  });
}

export function refuseNotOpen(
  duties: Duties,
  session: LeaderSession,
  requestId: number,
  xid: string,
): void {
  duties.afterReadBarrier(session, () => session.reply(requestId, notOpen(duties, xid)));
}

export function notOpen({ coordinator }: Duties, xid: string): Result {
  return notOpenResult(xid, coordinator.standing(coordinator.transactionId(xid)));
}

/** A client's request while it is with the lock queue. */
abstract class LockOperation implements LockRequest, HeldRequest {
  abstract readonly transactionId: number | undefined;
  abstract readonly requestKey: string;
  abstract readonly locks: readonly LockGroup[];
  abstract readonly takesLocks: boolean;
  readonly waitUntilMs: number;
  readonly waitThroughRollback: boolean;
  protected readonly duties: Duties;
  protected readonly xid: string;
  readonly #session: LeaderSession;
  readonly #requestId: number;
  #ticket: Ticket | undefined;

  constructor(
    duties: Duties,
    session: LeaderSession,
    requestId: number,
    request: RegisterRequest | CheckLocksRequest,
  ) {
    this.duties = duties;
    this.xid = request.xid;
    this.#session = session;
    this.#requestId = requestId;
    this.waitUntilMs = request.lockWaitMs === 0 ? 0 : duties.nowMs() + request.lockWaitMs;
    this.waitThroughRollback = request.waitThroughRollback;
  }

  abstract attempt(ticket: Ticket): void;

  queued(ticket: Ticket): void {
    this.#ticket = ticket;
    this.#session.held.add(this);
    // The session may have closed while the first attempt was in the log.
    if (this.#session.closed) this.cancel();
  }

  cancel(): void {
    if (this.#ticket) this.duties.lockQueue.settle(this.#ticket);
  }

  fail(failure: LockFailure): void {
    const { duties } = this;
    const result =
      failure.kind === 'not-open'
        ? notOpen(duties, this.xid)
        : lockFailureResult(failure, (id) => duties.coordinator.xid(id));
    // A deposed leader could otherwise report a holder that has long since finished.
    duties.afterReadBarrier(this.#session, () => this.reply(result));
  }

  protected reply(result: Result): void {
    if (this.#ticket) this.#session.held.delete(this);
    this.#session.reply(this.#requestId, result);
  }
}

class Registration extends LockOperation {
  readonly transactionId: number;
  readonly requestKey: string;
  readonly locks: readonly LockGroup[];
  readonly takesLocks = true;
  readonly #command: CommandOf<'register'>;

  constructor(
    duties: Duties,
    session: LeaderSession,
    requestId: number,
    request: RegisterRequest,
    command: CommandOf<'register'>,
  ) {
    super(duties, session, requestId, request);
    this.transactionId = command.transactionId;
    this.requestKey = command.requestKey;
    this.locks = command.locks;
    this.#command = command;
  }

  attempt(ticket: Ticket): void {
    const { duties } = this;
    duties.proposals.submit(this.#command, (result) => {
      if (result.kind === 'conflict') return duties.lockQueue.retry(ticket);
      this.reply(
        result.kind === 'created'
          ? { $case: 'register', value: { branchId: result.id } }
          : notOpen(duties, this.xid),
      );
      duties.lockQueue.settle(ticket);
    });
  }
}

class LockCheck extends LockOperation {
  readonly transactionId: number | undefined;
  readonly requestKey = '';
  readonly locks: readonly LockGroup[];
  readonly takesLocks = false;

  constructor(
    duties: Duties,
    session: LeaderSession,
    requestId: number,
    request: CheckLocksRequest,
    transactionId: number | undefined,
  ) {
    super(duties, session, requestId, request);
    this.transactionId = transactionId;
    this.locks = request.locks;
  }

  attempt(ticket: Ticket): void {
    this.reply({ $case: 'checkLocks', value: {} });
    this.duties.lockQueue.settle(ticket);
  }
}
