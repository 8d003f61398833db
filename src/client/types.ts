export type TransactionStatus =
  | 'active'
  | 'committing'
  | 'committed'
  | 'rolling-back'
  | 'rolled-back'
  | 'needs-attention'
  | 'unknown';

/** A status that only an operator can change. */
export type FinalStatus = 'committed' | 'rolled-back' | 'needs-attention';

export interface TransactionOptions {
  /** A label for operators. */
  readonly name?: string;
  /** The transaction is rolled back if it is undecided after this long. Default: 60 seconds. */
  readonly timeoutMs?: number;
}

export interface EndOptions {
  /** How long to wait for phase two after the decision. Running out of it is not an error. */
  readonly waitMs?: number;
}

/** What the function given to `transaction` gets. */
export interface RunningTransaction {
  readonly xid: string;
  /** Resolves only if the decision is rollback. By default it waits `rollbackWaitMs` for the undo. */
  rollback(options?: EndOptions): Promise<void>;
}

/** A transaction from `begin`. Disposing of it rolls it back, unless a commit was sent. */
export interface Transaction extends RunningTransaction, AsyncDisposable {
  /** Resolves only if the decision is commit, by default at once. It is safe to call again. */
  commit(options?: EndOptions): Promise<void>;
}

export interface ClusterInfo {
  readonly clusterId: string;
  /** The node that this client is talking to. */
  readonly nodeId: string;
  readonly leaderId: string | undefined;
  readonly nodes: readonly { readonly id: string; readonly address: string }[];
}

/** What a phase-two handler is given. */
export interface Branch {
  readonly xid: string;
  readonly branchId: number;
  /** What was registered or last reported. Dates, BigInts and Buffers come back as they went in. */
  readonly data: unknown;
  /** Set when an operator has resolved the branch: skip the failed check, or keep the data. */
  readonly override?: 'force' | 'keep';
}

/**
 * Phase two of a resource. Each handler runs at least once per branch, on any instance. One that
 * throws is retried, unless it throws a `NeedsAttentionError`.
 */
export interface ResourceHandlers {
  commit(branch: Branch): unknown;
  rollback(branch: Branch): unknown;
}

export interface ResourceOptions {
  /** Frees a branch's locks at the commit decision, for resources that write in phase one. */
  readonly releaseLocksOnCommit?: boolean;
  /** Resources with one scope share their locks. The default is the resource's name. */
  readonly lockScope?: string;
}

/** A key in the resource's lock scope, or keys in a scope of their own. */
export type Lock = string | { readonly scope: string; readonly keys: readonly string[] };

export interface LockOptions {
  readonly locks?: readonly Lock[];
  /** How long to queue for keys that another transaction holds. The default, 0, fails at once. */
  readonly lockWaitMs?: number;
  /** Keeps waiting while a holder rolls back. Safe only if the caller holds nothing it needs. */
  readonly waitThroughRollback?: boolean;
}

export interface RegisterOptions extends LockOptions {
  readonly data?: unknown;
  /** The transaction cannot commit until this branch has reported `prepared` or `withdrawn`. */
  readonly mustReport?: boolean;
}

/**
 * How phase one ended. `failed` stops the transaction from committing. `withdrawn` promises that
 * the branch did nothing and never will, so its locks are freed and it gets no phase two.
 * `pending` says that it has not ended yet, and only replaces the branch's data.
 */
export type PhaseOneResult = 'prepared' | 'failed' | 'withdrawn' | 'pending';

export interface RegisteredBranch {
  readonly xid: string;
  readonly branchId: number;
  report(result: PhaseOneResult, options?: { readonly data?: unknown }): Promise<void>;
}

export interface Resource extends AsyncDisposable {
  readonly name: string;
  /** Adds a branch to the transaction, taking all of its locks or none. */
  register(xid: string, options?: RegisterOptions): Promise<RegisteredBranch>;
  /** Resolves once no transaction other than `xid` holds any of the locks. It takes none. */
  checkLocks(xid: string | undefined, options: LockOptions): Promise<void>;
  /**
   * Finishes the phase two of its own branches that are already decided, stops taking more, and
   * waits for the handlers that are running: all within the client's `closeTimeoutMs`.
   */
  close(): Promise<void>;
}

export type ScopeOutcome = 'returned' | 'threw';

/** Work that must be settled before the `transaction` or `join` call that it began in ends. */
export interface ScopeParticipant {
  /**
   * Called once, after the scope's function has returned or thrown and before any commit. If it
   * throws, the scope fails with that error.
   */
  end(outcome: ScopeOutcome): Promise<void> | void;
  /** How long `transaction` should wait for phase two, for work that shows only after it. */
  readonly commitWaitMs?: number;
}

/** One run of the function given to the outermost `transaction` or `join` for an XID. */
export interface Scope {
  readonly xid: string;
  /** True once participants are being ended. Work that outlives its scope must be refused. */
  readonly ended: boolean;
  /** Adds a participant, and returns the function that removes it. Throws once `ended`. */
  enlist(participant: ScopeParticipant): () => void;
}

/** A joined scope that its holder enters and ends by hand. */
export interface Attachment {
  /** Undefined if there was no XID to join. `run` then runs outside any transaction. */
  readonly xid: string | undefined;
  run<T>(work: () => PromiseLike<T>): Promise<T>;
  run<T>(work: () => T): T;
  /**
   * Ends the scope, which must happen before the caller is answered. It returns a promise only if
   * there is something to wait for. That rejects, after `returned` only, if the scope has failed.
   */
  end(outcome: ScopeOutcome): Promise<void> | undefined;
}
