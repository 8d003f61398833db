/** Transactions as the tx commands print them for people. */
import {
  describeStatus,
  duration,
  effectOf,
  isDirtyRows,
  isInDoubt,
  type Action,
  type BranchView,
  type DetailView,
} from '../protocol/transaction-view.js';
import { oneLine, programName, table } from './output.js';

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
    const lines = [title, table([['COLUMN', 'BEFORE', 'AFTER', 'CURRENT'], ...cells], '    ')];
    const changed = cells.filter(([, , left, now]) => left !== now).map(([column]) => column);
    if (after && current && changed.length > 0) {
      lines.push(`    Changed since the branch: ${oneLine(changed.join(', '))}`);
    }
    return lines.join('\n');
  });
  const hidden = evidence.rowCount - evidence.rows.length;
  return [...parts, ...(hidden > 0 ? [`  ${hidden} more rows are not shown.`] : [])].join('\n');
}

/** The command for each action, and its flag. */
const COMMANDS: Record<Action, readonly [verb: string, flag?: string]> = {
  ROLLBACK: ['rollback'],
  RETRY: ['retry'],
  KEEP: ['resolve', '--keep'],
  FORCE: ['resolve', '--force'],
  DECIDE_COMMIT: ['resolve', '--commit'],
  DECIDE_ROLLBACK: ['resolve', '--rollback'],
};

/** The commands that can move on a transaction that needs attention. */
export function advice(view: DetailView): string | undefined {
  if (view.status !== 'needs-attention') return undefined;
  const choices = view.actions.map((action) => {
    const [verb, flag] = COMMANDS[action];
    const command = `${programName()} tx ${verb} ${view.xid}${flag ? ` ${flag} --reason "..."` : ''}`;
    return [command, `to ${effectOf(view, action)}`];
  });
  const lead = isInDoubt(view)
    ? 'It was undecided in the copy that this cluster was restored from. Find out from its ' +
      'services how it ended, and then run one of:'
    : 'Nothing more happens until you choose:';
  return `${lead}\n${table(choices, '  ')}`;
}
