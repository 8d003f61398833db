import { Decision, type ReadSagaRequest, type ReadSagaResponse } from '../../protocol/wire.js';
import { checkDuration, checkOptions } from '../arguments.js';
import { decodeData } from '../branch-data.js';
import type { Connection } from '../connection/connection.js';
import { unexpectedReply } from '../connection/operations.js';
import { NeedsAttentionError, QuorateError } from '../errors.js';
import { readStatus, REASONS, rollback, waitFor } from '../outcomes.js';
import { describe } from '../task-result.js';
import type { ErrorClass, SagaProgress, SagaRun } from './types.js';
import { decodeFailure } from './values.js';

/** One wait for the end. The cluster holds it, so its length costs nothing. */
const WAIT_MS = 10 * 60 * 1000;

export function readSaga(
  connection: Connection,
  { xid = '', name = '', id = '' }: Partial<ReadSagaRequest>,
): Promise<ReadSagaResponse> {
  return connection.request({ $case: 'readSaga', value: { xid, name, id } }, (result) => {
    if (result.$case !== 'readSaga') throw unexpectedReply(xid || undefined);
    return result.value;
  });
}

/** A caller's handle on a run. It holds nothing of the run, which may be on any instance. */
export class Run<Output> implements SagaRun<Output> {
  readonly xid: string;
  readonly id: string | undefined;
  readonly #connection: Connection;
  readonly #errors: readonly ErrorClass[];

  constructor(
    connection: Connection,
    errors: readonly ErrorClass[],
    xid: string,
    id: string | undefined,
  ) {
    this.#connection = connection;
    this.#errors = errors;
    this.xid = xid;
    this.id = id;
  }

  async result(options?: { readonly timeoutMs?: number }): Promise<Output> {
    const { timeoutMs } = checkOptions(options, ['timeoutMs']);
    const deadlineMs = performance.now() + checkDuration('timeoutMs', timeoutMs, Infinity);
    for (;;) {
      const saga = await this.#readEnd(deadlineMs);
      const { status } = this.#progressOf(saga);
      if (status === 'committed') return this.#valueOf(saga);
      if (status === 'rolled-back') throw this.#rolledBack(saga);
      if (status === 'needs-attention') throw this.#needsAttention(saga);
      // An operator has let it go on since.
    }
  }

  async progress(): Promise<SagaProgress> {
    return this.#progressOf(await readSaga(this.#connection, { xid: this.xid }));
  }

  cancel(): Promise<void> {
    return rollback(this.#connection, this.xid, 0);
  }

  /** A saga may outlast an outage of the cluster, and so does the wait for it. */
  async #readEnd(deadlineMs: number): Promise<ReadSagaResponse> {
    for (;;) {
      const waitMs = Math.ceil(Math.min(WAIT_MS, Math.max(0, deadlineMs - performance.now())));
      try {
        await waitFor(this.#connection, this.xid, waitMs);
        return await readSaga(this.#connection, { xid: this.xid });
      } catch (error) {
        const code = error instanceof QuorateError ? error.code : undefined;
        const passing = code === 'TIMEOUT' || code === 'UNAVAILABLE';
        if (!passing || performance.now() >= deadlineMs) throw error;
      }
    }
  }

  #progressOf({ transaction, attempts, lastError }: ReadSagaResponse): SagaProgress {
    if (!transaction) throw unexpectedReply(this.xid);
    const status = readStatus({ $case: 'transaction', value: transaction }, this.xid);
    // Without an error, the cluster's count is of the times that it has offered the run.
    return { status, attempts: lastError ? attempts : 0, lastError: lastError || undefined };
  }

  #valueOf({ xid: kept, result }: ReadSagaResponse): Output {
    if (result) return decodeData(result) as Output;
    const why = kept ? 'an operator committed it' : 'it ended too long ago';
    const message = `Saga ${this.xid} is committed, but has no result to give: ${why}.`;
    throw new QuorateError('OUTCOME_UNKNOWN', message, { xid: this.xid });
  }

  #rolledBack({ transaction, result }: ReadSagaResponse): QuorateError {
    const { xid } = this;
    if (!result) {
      const reason = transaction && REASONS[transaction.rollbackReason];
      return new QuorateError('ROLLED_BACK', `Saga ${xid} was rolled back${reason ?? ''}.`, {
        xid,
      });
    }
    const cause = decodeFailure(result, this.#errors);
    const message = `Saga ${xid} failed and was rolled back: ${describe(cause)}`;
    return new QuorateError('ROLLED_BACK', message, { xid, cause });
  }

  #needsAttention({ transaction, lastError, evidence }: ReadSagaResponse): NeedsAttentionError {
    const { xid } = this;
    const doing = transaction?.decision === Decision.ROLLBACK ? ' to finish its rollback' : '';
    const why = lastError || 'It is in doubt after a restore.';
    const message = `Saga ${xid} needs an operator${doing}. ${why}`;
    return new NeedsAttentionError(message, parseEvidence(evidence), { xid });
  }
}

/** A runner in another language may have sent any text. */
function parseEvidence(evidence: string): unknown {
  try {
    return JSON.parse(evidence);
  } catch {
    return evidence || undefined;
  }
}
