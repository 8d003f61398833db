/** Transactions as the tx commands print them, for scripts and for people. */
import { Decision, RollbackReason, SagaEntryKind, TransactionState } from '../protocol/wire.js';
import {
  BranchState,
  type BranchDetail,
  type LockDetail,
  type TransactionDetail,
  type TransactionSummary,
} from '../server/admin/wire.js';
import { required } from '../common/assert.js';
import { oneLine, programName, table } from './output.js';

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

export interface BranchView extends Omit<BranchDetail, 'state' | 'lastError' | 'evidence'> {
  readonly state: string | null;
  readonly lastError: string | null;
  readonly evidence: unknown;
}

export interface DetailView extends TransactionView {
  readonly branches: readonly BranchView[];
  readonly steps: readonly { readonly step: string; readonly state: string | null }[];
  readonly stepCount: number;
  readonly awaitedLocks: readonly LockDetail[];
}

/** `NEEDS_ATTENTION` as `needs-attention`, and null for the value that says nothing. */
function nameOf(values: Record<string, number>, value: number | undefined): string | null {
  const name = Object.keys(values).find((key) => values[key] === value);
  return value && name ? name.toLowerCase().replaceAll('_', '-') : null;
}

export function stateNamed(name: string | undefined): TransactionState {
  const states = Object.values(TransactionState);
  return states.find((s) => nameOf(TransactionState, s) === name) ?? TransactionState.UNSPECIFIED;
}

export function summaryView({ standing, ...summary }: TransactionSummary): TransactionView {
  return {
    ...summary,
    status: nameOf(TransactionState, standing?.state),
    decision: nameOf(Decision, standing?.decision),
    rollbackReason: nameOf(RollbackReason, standing?.rollbackReason),
    sagaId: summary.sagaId || null,
    timeLeftMs: summary.timeLeftMs ?? null,
  };
}

export function detailView({ summary, branches, steps, ...rest }: TransactionDetail): DetailView {
  return {
    ...summaryView(required(summary, "a transaction's summary")),
    branches: branches.map((branch) => ({
      ...branch,
      state: nameOf(BranchState, branch.state),
      lastError: branch.lastError || null,
      evidence: parseEvidence(branch.evidence),
    })),
    steps: steps.map(({ step, state }) => ({ step, state: nameOf(SagaEntryKind, state) })),
    ...rest,
  };
}

/** Clients in other languages may send anything, and what is not JSON is shown as it came. */
function parseEvidence(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text || null;
  }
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

export function describeTransaction(view: DetailView): string {
  const facts = [
    ['Transaction', view.xid],
    ['Status', describeStatus(view)],
  ];
  if (view.name) facts.push([view.saga ? 'Saga' : 'Name', view.name]);
  if (view.sagaId) facts.push(['Id', view.sagaId]);
  if (view.status !== 'committed' && view.status !== 'rolled-back') {
    facts.push(['Age', duration(view.ageMs)]);
  }
  if (view.timeLeftMs !== null) facts.push(['Times out in', duration(view.timeLeftMs)]);
  for (const { scope, key, holderXid } of view.awaitedLocks) {
    facts.push(['Waiting for', `${holderXid}, which holds ${scope} ${key}`]);
  }
  const hidden = view.branchCount - view.branches.length;
  const more = hidden > 0 ? [`${hidden} more branches are not shown.`] : [];
  return [table(facts), ...view.branches.map(describeBranch), ...more, ...describeSteps(view)].join(
    '\n\n',
  );
}

function describeSteps({ steps, stepCount }: DetailView): string[] {
  if (stepCount === 0) return [];
  const title =
    stepCount > steps.length ? `The last ${steps.length} of ${stepCount} steps` : 'Steps';
  return [
    `${title}\n${table(
      steps.map(({ state, step }) => [state, step]),
      '  ',
    )}`,
  ];
}

function describeBranch(branch: BranchView): string {
  const keys = branch.locks.flatMap(({ scope, keys }) => keys.map((key) => `${scope} ${key}`));
  if (branch.lockCount > keys.length) keys.push(`and ${branch.lockCount - keys.length} more`);
  const facts = [
    ['Resource', branch.resource],
    ['State', branch.state],
    ...keys.map((key, position) => [position === 0 ? 'Locks' : '', key]),
  ];
  if (branch.attempts > 0) facts.push(['Attempts', String(branch.attempts)]);
  if (branch.unserved) facts.push(['Waiting for', 'a service that has this resource open']);
  if (branch.lastError) facts.push(['Last error', branch.lastError]);
  const evidence = branch.evidence === null ? [] : ['', describeEvidence(branch.evidence)];
  return [`Branch ${branch.branchId}`, table(facts, '  '), ...evidence].join('\n');
}

type Values = Record<string, unknown> | null;
interface DirtyRows {
  readonly table: string;
  readonly rowCount: number;
  readonly rows: readonly Record<'key' | 'before' | 'after' | 'current', Values>[];
}

function isDirtyRows(evidence: unknown): evidence is DirtyRows {
  const { table: name, rows } = evidence as Partial<Record<keyof DirtyRows, unknown>>;
  const isRow = (row: unknown): boolean =>
    typeof row === 'object' &&
    row !== null &&
    ['before', 'after', 'current'].every((k) => k in row);
  return typeof name === 'string' && Array.isArray(rows) && rows.every(isRow);
}

function describeEvidence(evidence: unknown): string {
  if (!isDirtyRows(evidence)) return JSON.stringify(evidence, null, 2).replace(/^/gm, '  ');
  const parts = evidence.rows.map(({ key, before, after, current }) => {
    const versions = [before, after, current];
    const columns = new Set(versions.flatMap((values) => Object.keys(values ?? {})));
    const cells = [...columns].map((column) => [
      column,
      ...versions.map((values) => (values ? JSON.stringify(values[column]) : '(no row)')),
    ]);
    const title = `  Row ${JSON.stringify(key)} of ${oneLine(evidence.table)}`;
    return `${title}\n${table([['COLUMN', 'BEFORE', 'AFTER', 'CURRENT'], ...cells], '    ')}`;
  });
  const hidden = evidence.rowCount - evidence.rows.length;
  return [...parts, ...(hidden > 0 ? [`  ${hidden} more rows are not shown.`] : [])].join('\n');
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

/** The commands that can move on a transaction that needs attention. */
export function advice(view: DetailView): string | undefined {
  if (view.status !== 'needs-attention') return undefined;
  const command = (verb: string, flags = ''): string =>
    `${programName()} tx ${verb} ${view.xid}${flags && ` ${flags} --reason "..."`}`;
  if (view.branches.some(({ state }) => state === 'needs-attention')) {
    return `Nothing more happens until you choose:\n${table(
      [
        [command('retry'), 'once you have removed the cause'],
        [command('resolve', '--keep'), `to ${overrideEffect(view, 'keep')}`],
        [command('resolve', '--force'), `to ${overrideEffect(view, 'force')}`],
        ...(view.decision === null ? [[command('rollback'), 'to compensate its steps']] : []),
      ],
      '  ',
    )}`;
  }
  const choices = [
    ...(view.saga ? [command('retry')] : []),
    command('resolve', '--commit'),
    command('resolve', '--rollback'),
  ];
  return (
    'It was undecided in the copy that this cluster was restored from. Find out from its services ' +
    `how it ended, and then run one of:\n${choices.map((choice) => `  ${choice}`).join('\n')}`
  );
}
