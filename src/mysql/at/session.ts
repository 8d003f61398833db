import type { Connection, QueryOptions } from 'mysql2';
import { QuorateError } from '../../client/index.js';
import type { Call, Reply } from '../driver/call.js';
import type { Session } from '../driver/intercept-connection.js';
import { Link } from '../driver/link.js';
import { errorNumber, isConnectionLost } from '../../common/server-error.js';
import { Turns } from '../driver/turns.js';
import { refusal } from '../sql/refusal.js';
import { isRowStatement, type RowStatement, type Statement } from '../sql/statement.js';
import { LocalTransaction, ROLLBACK, type Services } from './local-transaction.js';
import { queueingForLocks } from './lock-queue.js';
import { runAlone, runWithin } from './run-in-transaction.js';
import { readRequest } from './statements/read-request.js';
import type { Request } from './statements/run.js';
import { checkNotEnded, expectAnswer, type Work } from './work.js';

/** Marks a call on the pool itself. Its connection is released as soon as it is answered. */
export const FROM_POOL = Symbol('from pool');

/** Every statement is part of `local.work` until the transaction ends, whoever sends it. */
interface Open {
  readonly kind: 'open';
  readonly local: LocalTransaction;
  leave(): void;
  untouched: boolean;
  /** Why we rolled it back, once we have. Its work must then fail. */
  failure?: Error;
}

type State =
  | { readonly kind: 'free' }
  | Open
  /** We rolled the transaction back, and its owner has yet to learn of it. */
  | { readonly kind: 'abandoned'; readonly error: Error };

const FREE: State = { kind: 'free' };

/** One connection's part in global transactions. */
export class AtSession implements Session {
  readonly link: Link;
  readonly turns = new Turns();
  readonly #services: Services;
  #state = FREE;

  constructor(services: Services, connection: Connection) {
    this.#services = services;
    this.link = new Link(connection);
  }

  get active(): boolean {
    return this.#state !== FREE || this.#services.currentWork() !== undefined;
  }

  accept(call: Call): () => Promise<Reply | undefined> {
    const caller = this.#services.currentWork();
    const owner = this.#state.kind === 'open' ? this.#state.local.work : caller;
    const answered = expectAnswer(owner, call.options.sql);
    return async () => {
      try {
        return await this.#run(call, caller);
      } catch (error) {
        if (isConnectionLost(error)) this.#become(FREE);
        throw error;
      } finally {
        answered?.();
      }
    };
  }

  async leave(): Promise<void> {
    await this.#abandon('its connection was released');
    this.#become(FREE);
  }

  async #run(call: Call, caller: Work | undefined): Promise<Reply | undefined> {
    if (this.#state === FREE && caller === undefined) return undefined;
    await this.#catchUp();
    const state = this.#state;
    const work = state.kind === 'open' ? state.local.work : caller;
    if (work === undefined && state.kind === 'free') return undefined;

    const { request, statement } = await readRequest(this.#services.environment, this.link, call);
    if (state.kind === 'abandoned') {
      if (['begin', 'commit', 'rollback'].includes(statement.kind)) this.#become(FREE);
      if (statement.kind !== 'begin' && statement.kind !== 'rollback') throw state.error;
    }
    if (work === undefined) return undefined;
    if (
      statement.kind !== 'rollback' &&
      caller?.xid !== undefined &&
      !caller.ended &&
      caller.xid !== work.xid
    ) {
      throw refusal(
        "this connection's local transaction began outside this global transaction",
        'Commit or roll back the local transaction first, or use another connection.',
      );
    }
    try {
      if (isRowStatement(statement)) return await this.#runRows(work, request, statement);
      return await this.#runOther(work, request, statement);
    } catch (error) {
      if (errorNumber(error) !== undefined)
        Object.assign(error as Error, { sql: request.source.text });
      throw error;
    }
  }

  async #runRows(work: Work, request: Request, statement: RowStatement): Promise<Reply> {
    const services = this.#services;
    const queueing = (attempt: () => Promise<Reply>): Promise<Reply> =>
      queueingForLocks(
        services.resource,
        work.xid,
        services.environment.settings.lockWaitMs,
        attempt,
      );
    checkNotEnded(work);
    if (this.link.autocommits) {
      const attempt = (): Promise<Reply> => runAlone(services, this.link, work, request, statement);
      return isFromPool(request.options) ? attempt() : queueing(attempt);
    }
    if (isFromPool(request.options)) throw poolTransactionRefusal();

    // With autocommit off, a savepoint may have been set although no transaction has started.
    const fromStart = !this.link.inTransaction;
    const state =
      this.#state.kind === 'open'
        ? this.#state
        : this.#open(work, fromStart && statement.kind === 'locking-read', fromStart);
    const { untouched } = state;
    state.untouched = false;
    return queueing(() => runWithin(services, state.local, request, statement, untouched));
  }

  async #runOther(
    work: Work,
    request: Request,
    statement: Exclude<Statement, RowStatement>,
  ): Promise<Reply | undefined> {
    const send = (): Promise<Reply> =>
      this.link.send(request.source, request.options, request.prepared);
    const state = this.#state.kind === 'open' ? this.#state : undefined;
    if (state !== undefined) state.untouched = false;

    switch (statement.kind) {
      case 'begin': {
        checkNotEnded(work);
        if (isFromPool(request.options)) throw poolTransactionRefusal();
        // As on the server, BEGIN commits the transaction that is open.
        const reply = await this.#commit(send);
        this.#open(work, !statement.takesSnapshot);
        return reply;
      }
      case 'commit':
      case 'rollback': {
        if (statement.kind === 'rollback') this.#become(FREE);
        const reply = await (statement.kind === 'commit'
          ? this.#commit(send)
          : this.#rollBack(send));
        if (this.link.inTransaction && !work.ended) this.#open(work, true);
        return reply;
      }
      case 'savepoint':
      case 'rollback-to': {
        if (statement.kind === 'rollback-to') state?.local.tables.release();
        // With no timeout, since the journal must hear how this ended.
        const reply = await this.link.send(request.source, {}, request.prepared);
        if (statement.kind === 'savepoint') state?.local.journal.savepoint(statement.name);
        else state?.local.journal.rollBackTo(statement.name);
        return reply;
      }
      case 'set-autocommit':
        if (state === undefined) return undefined;
        throw refusal(
          'SET autocommit can commit the open local transaction',
          'COMMIT or ROLLBACK first.',
        );
      case 'read':
      case 'release-savepoint':
        return undefined;
    }
  }

  async #commit(send: () => Promise<Reply>): Promise<Reply> {
    if (this.#state.kind !== 'open') return send();
    try {
      return await this.#state.local.commit(
        this.#services.environment.settings.transactionLockWaitMs,
        send,
      );
    } finally {
      this.#become(FREE);
    }
  }

  /** The journal is gone, so the transaction must end even if the user's ROLLBACK is misspelt. */
  async #rollBack(send: () => Promise<Reply>): Promise<Reply> {
    try {
      return await send();
    } catch (error) {
      this.link.run(ROLLBACK).catch(() => this.link.connection.destroy());
      throw error;
    }
  }

  #open(work: Work, untouched: boolean, fromStart = true): Open {
    const local = new LocalTransaction(this.#services, this.link, work, fromStart);
    const end = async (outcome: 'returned' | 'threw'): Promise<void> => {
      // Otherwise the connection may already serve someone else.
      if (this.#state === state) {
        const running = !this.turns.idle;
        const abandoning = this.turns.take(() =>
          this.#state === state
            ? this.#abandon('the function of its global transaction ended')
            : undefined,
        );
        // A failed transaction need not wait for a statement that is still running.
        if (outcome === 'threw' && running) return;
        await abandoning;
      }
      if (state.failure !== undefined && outcome === 'returned') throw state.failure;
    };
    const state: Open = {
      kind: 'open',
      local,
      untouched,
      leave: work.ended ? () => undefined : work.enlist({ end }),
    };
    this.#become(state);
    if (work.ended) void end('threw');
    return state;
  }

  /** Rolls back a local transaction that its owner left open. */
  async #abandon(when: string): Promise<void> {
    if (this.#state.kind === 'open') await this.#catchUp().catch(() => undefined);
    const state = this.#state;
    if (state.kind !== 'open') return;
    const { local } = state;
    await local.rollBack(ROLLBACK);
    state.failure = new QuorateError(
      'ROLLED_BACK',
      `A local transaction was still open when ${when}, so it was rolled back. ` +
        'Commit or roll back each local transaction inside the global one.',
      { xid: local.work.xid },
    );
    this.#become({ kind: 'abandoned', error: state.failure });
  }

  /** Notices if the server has ended the transaction, as it does after a deadlock. */
  async #catchUp(): Promise<void> {
    await this.link.catchUp();
    if (this.#state.kind === 'open' && !this.link.inTransaction) this.#become(FREE);
  }

  #become(next: State): void {
    if (this.#state.kind === 'open') {
      this.#state.local.tables.release();
      if (this.#state.failure === undefined) this.#state.leave();
    }
    this.#state = next;
  }
}

function isFromPool(options: QueryOptions): boolean {
  return FROM_POOL in options;
}

function poolTransactionRefusal(): Error {
  return refusal(
    'the pool would release this connection with a local transaction open',
    'Use pool.getConnection(), and commit on that connection.',
  );
}
