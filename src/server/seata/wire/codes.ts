/** The members of Seata's enums that we send or tell apart, under Seata's own names. */

export const BranchType = { AT: 0, TCC: 1, SAGA: 2, XA: 3, SAGA_ANNOTATION: 4 } as const;

export const GlobalStatus = {
  UnKnown: 0,
  Begin: 1,
  Committing: 2,
  CommitRetrying: 3,
  Rollbacking: 4,
  RollbackRetrying: 5,
  TimeoutRollbacking: 6,
  TimeoutRollbackRetrying: 7,
  Committed: 9,
  CommitFailed: 10,
  Rollbacked: 11,
  RollbackFailed: 12,
  TimeoutRollbacked: 13,
  TimeoutRollbackFailed: 14,
  Finished: 15,
} as const;

export const BranchStatus = {
  Unknown: 0,
  Registered: 1,
  PhaseOne_Done: 2,
  PhaseOne_Failed: 3,
  PhaseOne_Timeout: 4,
  PhaseTwo_Committed: 5,
  PhaseTwo_CommitFailed_Retryable: 6,
  PhaseTwo_CommitFailed_Unretryable: 7,
  PhaseTwo_Rollbacked: 8,
  PhaseTwo_RollbackFailed_Retryable: 9,
  PhaseTwo_RollbackFailed_Unretryable: 10,
  PhaseTwo_CommitFailed_XAER_NOTA_Retryable: 11,
  PhaseTwo_RollbackFailed_XAER_NOTA_Retryable: 12,
  PhaseOne_RDONLY: 13,
} as const;

export const ExceptionCode = {
  BeginFailed: 1,
  LockKeyConflict: 2,
  BranchRegisterFailed: 6,
  BranchReportFailed: 7,
  LockableCheckFailed: 8,
  GlobalTransactionNotActive: 11,
} as const;

/** The name of a member, for people. */
export function nameOf(members: Readonly<Record<string, number>>, value: number): string {
  return Object.keys(members).find((name) => members[name] === value) ?? `number ${value}`;
}

/** Whether a client's version, such as 1.8.0 or 2.3.0-SNAPSHOT, is this release or a later one. */
export function isAtLeast(version: string, major: number, minor: number): boolean {
  const [ownMajor = 0, ownMinor = 0] = version.split('.', 2).map((part) => parseInt(part, 10));
  return ownMajor > major || (ownMajor === major && ownMinor >= minor);
}

/** LockKeyConflictFailFast came with 1.5, and 2.0 moved it up by one. */
export function failFastCode(version: string): number {
  if (isAtLeast(version, 2, 0)) return 20;
  return isAtLeast(version, 1, 5) ? 19 : ExceptionCode.LockKeyConflict;
}
