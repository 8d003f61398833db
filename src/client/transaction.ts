import { DEFAULT_TIMEOUT_MS, limits } from '../protocol/limits.js';
import { checkDuration, checkOptions, checkText } from './arguments.js';
import type { Connection } from './connection/connection.js';
import { type Result, unexpectedReply } from './connection/operations.js';
import { commitInDoubt } from './connection/requests.js';
import { QuorateError } from './errors.js';
import { commit, rollback } from './outcomes.js';
import type { EndOptions, RunningTransaction, Transaction, TransactionOptions } from './types.js';

const BEGIN_OPTIONS = ['name', 'timeoutMs'] as const;
const END_OPTIONS = ['waitMs'] as const;

export function checkTransactionOptions(
  options: TransactionOptions | undefined,
): Required<TransactionOptions> {
  const { name = '', timeoutMs } = checkOptions(options, BEGIN_OPTIONS);
  return {
    name: checkText('name', name, limits.nameLength),
    timeoutMs: checkDuration('timeoutMs', timeoutMs, DEFAULT_TIMEOUT_MS, 1),
  };
}

export function begin(
  connection: Connection,
  { name, timeoutMs }: Required<TransactionOptions>,
): Promise<string> {
  connection.checkOpen();
  const value = { name, timeoutMs, requestKey: connection.nextRequestKey() };
  return connection.request({ $case: 'begin', value }, readXid);
}

export function readXid(result: Result): string {
  if (result.$case !== 'begin') throw unexpectedReply();
  return result.value.xid;
}

function checkWait(options: EndOptions | undefined, defaultMs: number): number {
  return checkDuration('waitMs', checkOptions(options, END_OPTIONS).waitMs, defaultMs);
}

/** It has no `commit`, which would decide before the scope's participants are ready. */
export class ScopedTransaction implements RunningTransaction {
  readonly xid: string;
  readonly #connection: Connection;

  constructor(connection: Connection, xid: string) {
    this.#connection = connection;
    this.xid = xid;
  }

  async rollback(options?: EndOptions): Promise<void> {
    const waitMs = checkWait(options, this.#connection.settings.rollbackWaitMs);
    await rollback(this.#connection, this.xid, waitMs);
  }
}

export class ManualTransaction extends ScopedTransaction implements Transaction {
  readonly #connection: Connection;
  #commits = 0;

  constructor(connection: Connection, xid: string) {
    super(connection, xid);
    this.#connection = connection;
  }

  async commit(options?: EndOptions): Promise<void> {
    const waitMs = checkWait(options, 0);
    this.#commits++;
    try {
      await commit(this.#connection, this.xid, waitMs);
    } catch (error) {
      // These codes promise that no commit was sent, which another call may have made untrue.
      const unsent =
        error instanceof QuorateError &&
        ['UNAVAILABLE', 'UNAUTHENTICATED', 'CLOSED'].includes(error.code);
      if (!unsent) throw error;
      throw --this.#commits > 0 ? commitInDoubt(error) : error;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#commits === 0) await this.rollback();
  }
}
