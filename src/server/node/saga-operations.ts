/**
 * How the leader serves saga requests. The lease, which only this leader knows, decides when a run
 * is offered to another instance. Safety rests on the token alone, which the log checks.
 */

import { assert, required } from '../../common/assert.js';
import { toBuffer } from '../../common/to-buffer.js';
import type { Command, CommandResult, Conclusion } from '../../coordinator/commands.js';
import { isSaga, runOf, type SagaTransaction } from '../../coordinator/saga-rules.js';
import {
  countOf,
  entriesOf,
  holdsToken,
  JOURNAL_BYTES,
  JOURNAL_STEPS,
} from '../../coordinator/saga.js';
import { isRollingBack } from '../../coordinator/transaction.js';
import { SAGA_RESOURCE_PREFIX } from '../../protocol/saga.js';
import {
  ErrorCode,
  SagaConclusion,
  type ClaimSagaRequest,
  type ConcludeSagaRequest,
  type ReadSagaRequest,
  type ReadSagaResponse,
  type RecordSagaRequest,
  type StartSagaRequest,
} from '../../protocol/wire.js';
import { refuseSaga, refuseSagaStep, refuseWhileBehind } from './admission.js';
import { invalid } from './checks.js';
import type { Duties } from './duties.js';
import type { LeaderSession } from './leader-session.js';
import { notOpen } from './lock-operations.js';
import { ENTRY_KINDS, toEntryKind, type SagaOperation } from './saga-validate.js';
import { quote } from './text.js';
import { failure, toOverride, toResponse, type Result } from './translate.js';

const JOURNAL_FULL = failure(
  ErrorCode.LIMIT_EXCEEDED,
  `A saga may have ${JOURNAL_STEPS} steps, which may record ${JOURNAL_BYTES} bytes in all. ` +
    'Split it into several sagas, or store large results elsewhere and return their ids.',
);

export class SagaRequest {
  readonly #duties: Duties;
  readonly #session: LeaderSession;
  readonly #requestId: number;

  constructor(duties: Duties, session: LeaderSession, requestId: number) {
    this.#duties = duties;
    this.#session = session;
    this.#requestId = requestId;
  }

  serve({ $case, value }: SagaOperation): void {
    switch ($case) {
      case 'startSaga':
        return this.#start(value);
      case 'readSaga':
        return this.#replyFromState(() => ({ $case, value: this.#read(value) }));
      case 'claimSaga':
        return this.#claim(value);
      case 'recordSaga':
        return this.#record(value);
      case 'concludeSaga':
        return this.#conclude(value);
    }
  }

  #start({ name, id, requestKey, input, timeoutMs }: StartSagaRequest): void {
    const { coordinator } = this.#duties;
    const key = { key: id || requestKey, chosen: id !== '' };
    const repeated = coordinator.sagas.transactionId(name, key) !== undefined;
    const refusal = repeated ? refuseWhileBehind(this.#duties) : refuseSaga(this.#duties);
    if (refusal) return this.#reply(refusal);
    const resource = SAGA_RESOURCE_PREFIX + name;
    const { clientId } = this.#session;
    this.#submit(
      { kind: 'start-saga', name, ...key, resource, clientId, input, timeoutMs },
      (result) => {
        assert(result.kind === 'created', 'a start always makes or finds a saga');
        return { $case: 'begin', value: { xid: coordinator.xid(result.id) } };
      },
    );
  }

  #read({ xid, name, id }: ReadSagaRequest): ReadSagaResponse {
    const { coordinator, phaseTwo } = this.#duties;
    const transactionId = xid
      ? coordinator.transactionId(xid)
      : coordinator.sagas.transactionId(name, { key: id, chosen: true });
    const response: ReadSagaResponse = {
      xid: '',
      transaction: toResponse(coordinator.standing(transactionId)),
      attempts: 0,
      lastError: '',
      evidence: '',
    };
    if (transactionId === undefined) return response;

    const transaction = coordinator.transactions.get(transactionId);
    const saga = transaction?.saga ?? coordinator.sagas.ended(transactionId);
    if (saga) response.xid = coordinator.xid(transactionId);
    if (saga?.result) response.result = toBuffer(saga.result);
    if (!isSaga(transaction)) return response;
    const { id: branchId, stall } = runOf(transaction);
    const { attempts = 0, lastError = stall?.error ?? '' } = phaseTwo.attemptsOf(branchId) ?? {};
    return { ...response, attempts, lastError, evidence: stall?.evidence ?? '' };
  }

  #claim({ xid, requestKey: claimKey }: ClaimSagaRequest): void {
    const { coordinator, phaseTwo, settings } = this.#duties;
    const found = coordinator.find(xid);
    const free = isSaga(found) && !phaseTwo.isLeased(runOf(found).id);
    if (!isSaga(found) || !(free || found.saga.claimKey === claimKey)) return this.#turnAway(xid);

    // From now, so that a second claim is refused while this one is in the log.
    phaseTwo.lease(runOf(found).id, this.#session);
    // A restored cluster has lost the latest claims. By the clock, it repeats none of their tokens.
    const leastToken = this.#duties.nowMs();
    this.#submit({ kind: 'claim-saga', transactionId: found.id, claimKey, leastToken }, () => {
      const transaction = coordinator.find(xid);
      if (!isSaga(transaction) || transaction.saga.claimKey !== claimKey) return notYours(xid);
      const { saga } = transaction;
      const run = runOf(transaction);
      phaseTwo.lease(run.id, this.#session);
      const journal = entriesOf(saga.journal).map(({ kind, step, data }) => ({
        kind: toEntryKind(kind),
        step,
        data: toBuffer(data),
      }));
      const value = {
        token: saga.token,
        leaseMs: settings.sagaLeaseMs,
        id: saga.chosen ? saga.key : '',
        input: toBuffer(run.data),
        journal,
        rollingBack: isRollingBack(transaction),
        override: toOverride(run.override),
      };
      return { $case: 'claimSaga', value };
    });
  }

  #record({ xid, token, position, attempts, lastError, ...request }: RecordSagaRequest): void {
    const found = this.#held(xid, token);
    if (!found) return this.#turnAway(xid);
    const trouble = { attempts, lastError: lastError || undefined };
    this.#duties.phaseTwo.lease(runOf(found).id, this.#session, trouble);
    if (request.entries.length === 0) return this.#replyFromState(() => this.#progress(xid, token));

    const entries = request.entries.map(({ kind, step, data }) => ({
      kind: required(ENTRY_KINDS.get(kind), 'the kind of a checked entry'),
      step,
      data,
    }));
    const starts = countOf('started', entries) > 0;
    const refusal =
      starts && !isRollingBack(found)
        ? refuseSagaStep(this.#duties)
        : refuseWhileBehind(this.#duties);
    if (refusal) return this.#reply(refusal);
    const transactionId = found.id;
    this.#submit({ kind: 'record-saga', transactionId, token, position, entries }, ({ kind }) => {
      const transaction = this.#held(xid, token);
      if (kind === 'applied' || !transaction) return this.#progress(xid, token);
      if (kind === 'full') return JOURNAL_FULL;
      if (starts && isRollingBack(transaction)) return notOpen(this.#duties, xid);
      return invalid(`These entries do not follow the journal of saga ${xid}.`);
    });
  }

  #conclude(request: ConcludeSagaRequest): void {
    const { xid, token } = request;
    const found = this.#held(xid, token);
    if (!found) return this.#turnAway(xid);
    const conclusion = toConclusion(request);
    if (!conclusion) {
      this.#duties.phaseTwo.release(runOf(found).id);
      return this.#reply(progress(isRollingBack(found)));
    }
    this.#submit(
      { kind: 'conclude-saga', transactionId: found.id, token, conclusion },
      (result) => {
        if (result.kind === 'ignored') return this.#progress(xid, token);
        const { outcome = 'commit' } = this.#duties.coordinator.standing(found.id);
        return progress(outcome !== 'commit');
      },
    );
  }

  #held(xid: string, token: number): SagaTransaction | undefined {
    const transaction = this.#duties.coordinator.find(xid);
    return isSaga(transaction) && holdsToken(transaction.saga, token) ? transaction : undefined;
  }

  #progress(xid: string, token: number): Result {
    const transaction = this.#held(xid, token);
    return transaction ? progress(isRollingBack(transaction)) : notYours(xid);
  }

  #turnAway(xid: string): void {
    this.#replyFromState(() => notYours(xid));
  }

  #submit(command: Command, answer: (result: CommandResult) => Result): void {
    this.#duties.proposals.submit(command, (result) => this.#reply(answer(result)));
  }

  #replyFromState(answer: () => Result): void {
    this.#duties.afterReadBarrier(this.#session, () => this.#reply(answer()));
  }

  #reply(result: Result): void {
    this.#session.reply(this.#requestId, result);
  }
}

/** A release has none: the next claim does the fencing, so it need not enter the log. */
function toConclusion(request: ConcludeSagaRequest): Conclusion | undefined {
  switch (request.conclusion) {
    case SagaConclusion.SUCCEEDED:
      return { kind: 'succeeded', result: request.result };
    case SagaConclusion.FAILED:
      return { kind: 'failed', result: request.result };
    case SagaConclusion.COMPENSATED:
      return { kind: 'compensated' };
    case SagaConclusion.NEEDS_ATTENTION:
      return { kind: 'stalled', stall: { error: request.error, evidence: request.evidence } };
    default:
      return undefined;
  }
}

function progress(rollingBack: boolean): Result {
  return { $case: 'sagaProgress', value: { rollingBack } };
}

function notYours(xid: string): Result {
  return failure(
    ErrorCode.NOT_ACTIVE,
    `Saga ${quote(xid)} is not this runner's: another has it, it needs attention, or it has ended.`,
  );
}
