import { EventEmitter } from 'node:events';
import type { Connection } from 'mysql2';
import type { Scope } from '../../client/index.js';
import type { Call, Callback, Reply } from '../driver/call.js';
import { interceptConnection, type Session } from '../driver/intercept-connection.js';
import { Link } from '../driver/link.js';
import { Turns } from '../driver/turns.js';
import { refusal } from '../sql/refusal.js';
import { requireAutocommit } from './branch-connections.js';
import type { XaBranch } from './branch.js';
import { intentOf } from './intent.js';

export interface Branches {
  readonly scope: Scope | undefined;
  /** The scope's branch, which the first call opens. Throws if the scope has ended. */
  branchOf(scope: Scope): XaBranch;
}

type Job = () => Promise<Reply | undefined>;

const LEAVE_TO_DRIVER: Job = () => Promise.resolve(undefined);

/** A connection that was taken outside any scope. Inside one, its statements go to the branch. */
export class BorrowedSession implements Session {
  readonly link: Link;
  readonly turns = new Turns();
  readonly #branches: Branches;
  /** Stands for whoever holds the connection, with the branch that they last used. */
  #holder: { branch?: XaBranch } = {};

  constructor(branches: Branches, connection: Connection) {
    this.#branches = branches;
    this.link = new Link(connection);
    interceptConnection(this);
  }

  get active(): boolean {
    return this.#branches.scope !== undefined || this.#branchWithLocal !== undefined;
  }

  accept(call: Call): Job {
    return deferErrors(() => {
      const { scope } = this.#branches;
      if (!this.active) return LEAVE_TO_DRIVER;
      const intent = intentOf(call.options.sql);
      const ends = intent.kind === 'commit' || intent.kind === 'rollback';
      const branch = this.#branchWithLocal ?? (scope && !ends && this.#branches.branchOf(scope));
      if (!branch) return LEAVE_TO_DRIVER;
      checkSameTransaction(branch, scope);
      const holder = this.#holder;
      holder.branch = branch;
      // Even if it is refused. An ORM's own pool hands the connection on without telling us.
      if (ends) this.#holder = {};

      // The statement takes its place in the branch now, or the end of the scope could overtake it.
      let start: (check: Promise<void>) => void;
      const ready = new Promise<void>((resolve) => (start = resolve));
      const reply = branch.run(holder, call, intent, ready);
      return () => {
        start(requireAutocommit(this.link));
        return reply;
      };
    });
  }

  leave(): Promise<void> {
    this.#holder = {};
    return Promise.resolve();
  }

  get #branchWithLocal(): XaBranch | undefined {
    const { branch } = this.#holder;
    return branch?.locals.isOpen(this.#holder) ? branch : undefined;
  }
}

/**
 * What `getConnection` gives inside a scope: a view of the branch's connection. Each has its own
 * local transaction, and takes nothing from the pool.
 */
export function openView(branches: Branches, branch: XaBranch, { connection }: Link): Connection {
  const view = Object.assign(
    Object.create(connection) as Connection,
    viewMethods(branch, connection),
  );
  // Gives it listeners of its own.
  Reflect.apply(EventEmitter, view, []);
  interceptConnection({
    link: new Link(view),
    turns: new Turns(),
    active: true,
    accept: (call) =>
      deferErrors(() => {
        checkSameTransaction(branch, branches.scope);
        const reply = branch.run(view, call, intentOf(call.options.sql));
        return () => reply;
      }),
    leave: () => Promise.resolve(),
  });
  return view;
}

/** Replaces whatever would act on the shared connection, which may by now serve another scope. */
function viewMethods(branch: XaBranch, connection: Connection): object {
  const answer =
    (error: unknown) =>
    (...args: unknown[]): void => {
      const callback = args.find((arg) => typeof arg === 'function') as Callback | undefined;
      if (callback) process.nextTick(callback, error);
    };
  const nothing = answer(null);
  const refuse = answer(refusal('resetting the connection would end its XA branch'));
  const prepare = (options: string, callback: Callback): void => {
    if (branch.over) return answer(branch.outlived())(callback);
    // mysql2 shares a prepared statement among all who prepare the same text.
    connection.prepare(options, (error, shared) => {
      if (error) callback(error);
      else callback(null, Object.assign(Object.create(shared) as object, { close: nothing }));
    });
  };
  const idle = ['release', 'destroy', 'close', 'end', 'connect', 'ping', 'pause', 'resume'];
  return {
    ...Object.fromEntries([...idle, 'unprepare'].map((name) => [name, nothing])),
    reset: refuse,
    changeUser: refuse,
    prepare,
  };
}

function checkSameTransaction(branch: XaBranch, scope: Scope | undefined): void {
  if (scope === undefined || scope.xid === branch.id.xid) return;
  throw refusal('the connection is in use by another global transaction', 'Take one in this one.');
}

/** mysql2's callers get their errors in the callback, never from the call. */
function deferErrors(accept: () => Job): Job {
  try {
    return accept();
  } catch (error) {
    return () => Promise.reject(error as Error);
  }
}
