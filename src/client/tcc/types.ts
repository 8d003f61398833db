/** What the fence needs of a connection. Those of a `mysql2/promise` pool have it. */
export interface FenceConnection {
  query(options: { sql: string }): Promise<unknown>;
  release(): void;
  destroy(): void;
}

/** A `mysql2/promise` pool on a database that has the table `tcc_fence_log`. */
export interface FencePool<Connection = FenceConnection> {
  getConnection(): Promise<Connection & FenceConnection>;
}

export interface TccOptions<Connection = undefined> {
  /** Runs each handler in a local transaction that also records it, so that it takes effect once. */
  readonly fence?: FencePool<Connection>;
}

export interface TryContext<Connection = undefined> {
  readonly xid: string;
  /** With `xid`, the same in try, confirm and cancel, and in no other call. */
  readonly branchId: number;
  /** With a fence, the local transaction. It commits when the handler returns. */
  readonly connection: Connection;
}

export interface PhaseTwoContext<Result, Connection = undefined> extends TryContext<Connection> {
  /** What try returned. */
  readonly result: Result;
  /** Set when an operator has ordered the handler to skip the check that stopped it. */
  readonly override?: 'force';
}

export interface TccHandlers<Args, Result, Connection = undefined> {
  /** Reserves. If it throws, the transaction cannot commit. */
  readonly try: (context: TryContext<Connection>, args: Args) => Result | PromiseLike<Result>;
  /** Uses the reservation. It is retried until it returns. */
  readonly confirm: (context: PhaseTwoContext<Result, Connection>, args: Args) => unknown;
  /** Frees the reservation. Without a fence, it also runs for a try that failed or never ran. */
  readonly cancel: (
    context: PhaseTwoContext<
      Connection extends undefined ? Result | undefined : Result,
      Connection
    >,
    args: Args,
  ) => unknown;
}

/** Runs try as a branch of the current transaction, and returns its result. */
export interface TccAction<Args, Result> extends AsyncDisposable {
  (...args: undefined extends Args ? [args?: Args] : [args: Args]): Promise<Result>;
  /** Stops being an instance of the action, as `Resource.close` does. */
  close(): Promise<void>;
}
