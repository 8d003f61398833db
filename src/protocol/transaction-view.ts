/** Transactions as operators see them, in `--json` and in the console. It runs in browsers too. */

export interface TransactionView {
  readonly xid: string;
  readonly status: string | null;
  readonly decision: string | null;
  readonly rollbackReason: string | null;
  readonly name: string;
  readonly saga: boolean;
  readonly sagaId: string | null;
  readonly ageMs: number;
  readonly timeLeftMs: number | null;
  readonly branchCount: number;
  readonly lockCount: number;
}

export interface BranchView {
  readonly branchId: number;
  readonly resource: string;
  readonly lockCount: number;
  readonly locks: readonly { readonly scope: string; readonly keys: readonly string[] }[];
  readonly attempts: number;
  readonly unserved: boolean;
  readonly state: string | null;
  readonly lastError: string | null;
  readonly evidence: unknown;
}

export interface DetailView extends TransactionView {
  readonly branches: readonly BranchView[];
  readonly steps: readonly { readonly step: string; readonly state: string | null }[];
  readonly stepCount: number;
  readonly awaitedLocks: readonly Readonly<Record<'scope' | 'key' | 'holderXid', string>>[];
}

type Values = Record<string, unknown> | null;
export interface DirtyRows {
  readonly table: string;
  readonly rowCount: number;
  readonly rows: readonly Record<'key' | 'before' | 'after' | 'current', Values>[];
}

export function isDirtyRows(evidence: unknown): evidence is DirtyRows {
  const { table: name, rows } = evidence as Partial<Record<keyof DirtyRows, unknown>>;
  const isRow = (row: unknown): boolean =>
    typeof row === 'object' &&
    row !== null &&
    ['before', 'after', 'current'].every((k) => k in row);
  return typeof name === 'string' && Array.isArray(rows) && rows.every(isRow);
}

export function duration(ms: number): string {
  if (ms < 120_000) return `${(ms / 1000).toFixed(1)}s`;
  const minutes = Math.floor(ms / 60_000);
  if (minutes < 120) return `${minutes}m`;
  const hours = Math.floor(minutes / 60);
  return hours < 72 ? `${hours}h` : `${Math.floor(hours / 24)}d`;
}

export function describeStatus({ status, rollbackReason }: TransactionView): string {
  return `${status ?? 'unknown'}${rollbackReason ? ` (rollback: ${rollbackReason})` : ''}`;
}

/** What `--keep` or `--force` would do to this transaction. */
export function overrideEffect(view: TransactionView, override: 'keep' | 'force'): string {
  if (view.saga && view.decision === null) {
    return `run the stuck step again, with context.override set to '${override}'`;
  }
  if (view.saga) {
    return override === 'keep'
      ? 'skip the stuck compensation, and go on with the others'
      : "run the stuck compensation, if the code has it, with context.override set to 'force'";
  }
  return override === 'keep'
    ? 'leave the data as it is now'
    : 'go on without the check that failed, overwriting what has changed';
}
