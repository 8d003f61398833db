/** One transaction's page. */
import {
  duration,
  isDirtyRows,
  type BranchView,
  type DetailView,
  type DirtyRows,
} from '../protocol/transaction-view.js';
import { html, show, type Child } from './dom.js';
import { offerOrders } from './orders.js';
import { badge, code, heading, note, table, transactionLink } from './parts.js';

/** Leaves out the facts that have no value. */
function facts(...rows: (readonly [string, Child])[]): Element {
  const known = rows.filter(([, value]) => value !== false && value !== null && value !== '');
  return html(
    'dl',
    {},
    ...known.flatMap(([name, value]) => [html('dt', {}, name), html('dd', {}, value)]),
  );
}

const card = (...children: Child[]): Element => html('section', { class: 'card' }, ...children);

const lock = (scope: string, key: string, ...more: Child[]): Element =>
  html('div', {}, html('span', { class: 'quiet' }, scope), ' ', code(key), ...more);

function dirtyRows({ table: name, rows, rowCount }: DirtyRows): Child[] {
  const tables = rows.flatMap(({ key, before, after, current }) => {
    const columns = new Set([before, after, current].flatMap((row) => Object.keys(row ?? {})));
    const cells = [...columns].map((column) => {
      const [was = '', left = '', now = ''] = [before, after, current].map((row) =>
        row ? JSON.stringify(row[column]) : '(no row)',
      );
      return [
        html('span', { class: 'unbroken' }, column),
        code(was),
        code(left),
        now === left ? code(now) : html('mark', {}, code(now)),
      ];
    });
    return [
      html('h3', {}, 'Row ', code(JSON.stringify(key)), ` of ${name}`),
      table(['Column', 'Before the branch', 'After the branch', 'Current'], cells),
    ];
  });
  return [...tables, rowCount > rows.length && note(rowCount - rows.length, ' more rows')];
}

function evidenceOf({ evidence }: BranchView): Child[] {
  if (evidence === null) return [];
  if (isDirtyRows(evidence)) return dirtyRows(evidence);
  return [html('h3', {}, 'Evidence'), html('pre', {}, JSON.stringify(evidence, null, 2))];
}

function branchCard(branch: BranchView): Element {
  const locks = branch.locks.flatMap(({ scope, keys }) => keys.map((key) => lock(scope, key)));
  const hidden = branch.lockCount - locks.length;
  return card(
    heading(`Branch ${branch.branchId}`, badge(branch.state)),
    facts(
      ['Resource', code(branch.resource)],
      ['Locks', locks.length > 0 && html('div', {}, ...locks, hidden > 0 && note(hidden, ' more'))],
      ['Attempts', branch.attempts > 0 && branch.attempts],
      ['Waiting for', branch.unserved && 'a service that has this resource open'],
      ['Last error', branch.lastError && html('span', { class: 'error' }, branch.lastError)],
    ),
    ...evidenceOf(branch),
  );
}

function stepsCard({ steps, stepCount }: DetailView): Element {
  const rows = steps.map(({ step, state }) => [code(step), badge(state)]);
  return card(
    heading('Steps', stepCount > steps.length && `the last ${steps.length} of ${stepCount}`),
    table(['Step', 'State'], rows),
  );
}

export function showDetail(view: DetailView): void {
  const finished = view.status === 'committed' || view.status === 'rolled-back';
  const awaited = view.awaitedLocks.map(({ scope, key, holderXid }) =>
    lock(scope, key, ' held by ', transactionLink(holderXid)),
  );
  const hidden = view.branchCount - view.branches.length;
  show(
    'detail',
    html('p', {}, html('a', { href: '#' }, '← Overview')),
    card(
      html('div', { class: 'heading' }, html('h1', {}, code(view.xid)), badge(view.status)),
      facts(
        [view.saga ? 'Saga' : 'Name', view.name],
        ['Id', view.sagaId],
        ['Decision', view.decision],
        ['Reason', view.rollbackReason],
        ['Age', !finished && duration(view.ageMs)],
        ['Times out in', view.timeLeftMs !== null && duration(view.timeLeftMs)],
        ['Waiting for', awaited.length > 0 && html('div', {}, ...awaited)],
      ),
    ),
    card(...offerOrders(view)),
    ...view.branches.map(branchCard),
    hidden > 0 && note(hidden, ' more branches are not shown.'),
    view.stepCount > 0 && stepsCard(view),
  );
}
