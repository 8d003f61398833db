const MIB = 1024 * 1024;

/** The leader enforces these before anything enters the log, so nodes may differ in them. */
export interface NodeSettings {
  /** How long a finished transaction's outcome can be asked for, at least. */
  readonly outcomeRetentionMs: number;
  /** How long a node holds requests while it cannot reach a leader. */
  readonly leaderWaitMs: number;

  /** The pause before a failed phase two is offered again doubles from the first to the last. */
  readonly firstRetryMs: number;
  readonly lastRetryMs: number;
  /** A task with no result after this long is offered again, to another instance if there is one. */
  readonly taskTimeoutMs: number;
  /** What one session may have in hand for one resource. */
  readonly tasksPerWorker: number;
  readonly taskBytesPerWorker: number;
  /** New branches of a resource are held back while this many of its tasks are unfinished. */
  readonly backlogPerResource: number;

  /**
   * A saga whose runner is silent for this long is offered to another instance. A new leader starts
   * the wait again, so two leases and an election must fit the 10 seconds promised for a takeover.
   */
  readonly sagaLeaseMs: number;
  /** How many runs of one saga a session may have. */
  readonly sagasPerWorker: number;
  /** How long an ended saga is kept: one with a caller's id, and one without. */
  readonly sagaRetentionMs: number;
  readonly anonymousSagaRetentionMs: number;
  /** New sagas are refused while the ended ones take this much memory, roughly. */
  readonly endedSagaBytes: number;

  /** New work is held back while this much waits to enter the log. */
  readonly queuedBytes: number;
  readonly openTransactions: number;
  readonly branchesPerTransaction: number;
  readonly locks: number;
  /** The memory of all branches, with their keys, data and saga journals, roughly. */
  readonly branchBytes: number;
  readonly lockWaiters: number;
}

export const DEFAULT_NODE_SETTINGS: NodeSettings = {
  outcomeRetentionMs: 2 * 60 * 60 * 1000,
  leaderWaitMs: 3000,
  firstRetryMs: 50,
  lastRetryMs: 5000,
  taskTimeoutMs: 30_000,
  tasksPerWorker: 2048,
  taskBytesPerWorker: 8 * MIB,
  backlogPerResource: 100_000,
  sagaLeaseMs: 4000,
  sagasPerWorker: 10_000,
  sagaRetentionMs: 24 * 60 * 60 * 1000,
  anonymousSagaRetentionMs: 10 * 60 * 1000,
  endedSagaBytes: 1024 * MIB,
  queuedBytes: 32 * MIB,
  openTransactions: 1_000_000,
  branchesPerTransaction: 10_000,
  locks: 5_000_000,
  branchBytes: 1024 * MIB,
  lockWaiters: 100_000,
};
