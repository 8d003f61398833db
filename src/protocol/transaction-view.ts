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

/** The names of `OperatorAction` in admin.proto. */
export const ACTIONS = [
  'ROLLBACK',
  'RETRY',
  'KEEP',
  'FORCE',
  'DECIDE_COMMIT',
  'DECIDE_ROLLBACK',
] as const;
export type Action = (typeof ACTIONS)[number];

export interface DetailView extends TransactionView {
  /** What the leader would take now. */
  readonly actions: readonly Action[];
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

export const isInDoubt = ({ actions }: DetailView): boolean => actions.includes('DECIDE_ROLLBACK');

/** The branch that an order to keep or force must name, or 0. */
export function stuckBranchId({ branches }: DetailView): number {
  return branches.find(({ state }) => state === 'needs-attention')?.branchId ?? 0;
}

/** What an action would do to this transaction, in words that go on from "This will". */
export function effectOf(view: DetailView, action: Action): string {
  switch (action) {
    case 'RETRY':
      return isInDoubt(view)
        ? 'go on from its last recorded step'
        : 'run what is stuck again, once you have removed the cause';
    case 'KEEP':
      return overrideEffect(view, 'keep');
    case 'FORCE':
      return overrideEffect(view, 'force');
    case 'DECIDE_COMMIT':
      return 'commit it, and keep what it has done';
    case 'ROLLBACK':
    case 'DECIDE_ROLLBACK':
      return view.saga ? 'compensate its steps' : 'undo all its branches';
  }
}

function overrideEffect(view: TransactionView, override: 'keep' | 'force'): string {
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
