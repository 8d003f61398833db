import { AsyncLocalStorage } from 'node:async_hooks';
import { checkFunction } from '../../client/arguments.js';
import { detached } from '../../client/context.js';
import { type Client, QuorateError, type Scope } from '../../client/index.js';
import { started } from '../../common/thenable.js';
import { leadingKeyword, startsAsWrite } from '../sql/statement.js';

/** What a statement is part of: a global transaction, or, with no XID, `respectGlobalLocks`. */
export type Work = Omit<Scope, 'xid'> & { readonly xid: string | undefined };

const LOCAL_WORK: Work = { xid: undefined, ended: false, enlist: () => () => undefined };
const respecting = new AsyncLocalStorage<boolean>();

/**
 * Runs `work` so that its local transactions on AT pools wait for global locks, as a global
 * transaction's would. They take no global lock and write no undo record.
 *
 * @example
 * await respectGlobalLocks(() => pool.query('UPDATE stock SET count = 0 WHERE sku = ?', [sku]));
 */
export function respectGlobalLocks<Result>(work: () => PromiseLike<Result>): Promise<Result>;
export function respectGlobalLocks<Result>(work: () => Result): Result;
export function respectGlobalLocks<Result>(work: () => Result): Result {
  checkFunction("respectGlobalLocks's argument", work);
  return respecting.run(true, () => started(work()));
}

export function currentWork(client: Client): Work | undefined {
  return client.scope ?? (respecting.getStore() ? LOCAL_WORK : undefined);
}

export function outsideAllWork<Result>(action: () => Result): Result {
  return detached(() => (respecting.getStore() ? respecting.run(false, action) : action()));
}

/**
 * Keeps the scope from succeeding while this statement is unanswered, if it is one that would be
 * lost. Returns what to call once it is answered.
 */
export function expectAnswer(work: Work | undefined, text: unknown): (() => void) | undefined {
  if (work === undefined || work.ended || typeof text !== 'string') return undefined;
  if (!startsAsWrite(text) && leadingKeyword(text) !== 'COMMIT') return undefined;
  return work.enlist({
    end(outcome) {
      if (outcome === 'threw') return;
      throw new QuorateError(
        'ROLLED_BACK',
        'The function of a global transaction returned while one of its writes was still ' +
          'running, so the transaction cannot commit. Await every statement.',
        { xid: work.xid },
      );
    },
  });
}

export function checkNotEnded(work: Work): void {
  if (!work.ended) return;
  throw new QuorateError(
    'NOT_ACTIVE',
    'This statement belongs to a global transaction whose function has already ended. Await it ' +
      'there, or run it in tc.outside() to keep it out of the transaction.',
    { xid: work.xid },
  );
}
