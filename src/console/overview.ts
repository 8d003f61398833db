/** The first page: figures, charts, nodes, contended keys and transactions. */
import type { ActivityReport, ClusterReport, TransactionsReport } from '../protocol/console.js';
import { duration } from '../protocol/transaction-view.js';
import { drawChart, type Chart } from './chart.js';
import { html, show } from './dom.js';
import { History } from './history.js';
import { badge, code, heading, note, table, transactionLink } from './parts.js';

const short = (value: number): string =>
  value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });
const time = (ms: number): string => (ms < 1000 ? `${short(ms)} ms` : `${short(ms / 1000)} s`);

const CHARTS: readonly Chart[] = [
  {
    id: 'throughput',
    title: 'Transactions a second',
    format: short,
    lines: { committed: 'committed', rolledBack: 'rolled back' },
  },
  {
    id: 'transaction-times',
    title: 'From begin to decision',
    format: time,
    lines: { transactionP50: 'median', transactionP99: '99th percentile' },
  },
  {
    id: 'commit-times',
    title: 'One write to the replicated log',
    format: time,
    lines: { commitP50: 'median', commitP99: '99th percentile' },
  },
];

const history = new History();

export function showActivity(report: ActivityReport): void {
  history.add(report, Date.now());
  for (const chart of CHARTS) drawChart(chart, history.intervals);

  const figure = (name: string, value: number, tone = ''): Element =>
    html('div', { class: `card ${tone}` }, html('span', {}, name), html('b', {}, value));
  show(
    'figures',
    figure('Need attention', report.needingAttention, report.needingAttention > 0 ? 'bad' : ''),
    figure('Unfinished', report.unfinished),
    figure('Locks held', report.locksHeld),
    figure('Waiting for locks', report.lockWaiters),
    figure('Phase-two backlog', report.phaseTwoBacklog),
  );

  const rows = report.contended.map(({ scope, key, collisions, waiterCount, holderXid }) => [
    html('span', {}, html('span', { class: 'quiet' }, scope), ' ', code(key)),
    holderXid === '' ? 'free' : transactionLink(holderXid),
    waiterCount,
    collisions,
  ]);
  show(
    'contended',
    heading('Most contended keys', 'in the last 1 to 2 minutes'),
    rows.length === 0
      ? note('No request has found a key taken.')
      : table(['Key', 'Holder', '#Waiting', '#Collisions'], rows),
  );
}

export function showCluster({ nodeId, clusterId, nodes }: ClusterReport): void {
  show('identity', clusterId && `cluster ${clusterId}, `, `seen from ${nodeId}`);
  const rows = nodes.map(({ id, address, role, term, lagEntries, memoryBytes }) => [
    html('b', {}, id),
    code(address),
    badge(role),
    term,
    lagEntries,
    memoryBytes === null ? null : `${short(memoryBytes / 2 ** 20)} MiB`,
  ]);
  show(
    'nodes',
    heading('Nodes', 'lag is in log entries'),
    rows.length === 0
      ? note('This node is not part of a cluster yet.')
      : table(['Node', 'Address', 'Role', '#Term', '#Lag', '#Memory'], rows),
  );
}

export function showTransactions({ transactions, unfinished }: TransactionsReport): void {
  const rows = transactions.map((transaction) => [
    transactionLink(transaction.xid),
    badge(transaction.status),
    html('span', {}, transaction.name, transaction.saga && ' ', transaction.saga && badge('saga')),
    duration(transaction.ageMs),
    transaction.branchCount,
    transaction.lockCount,
  ]);
  const hidden = unfinished - transactions.length;
  show(
    'transactions',
    heading('Unfinished transactions', 'those that need attention, then the oldest'),
    rows.length === 0
      ? note('Every transaction has finished.')
      : table(['XID', 'Status', 'Name', '#Age', '#Branches', '#Locks'], rows),
    hidden > 0 && note(hidden, ' more. ', code('quorate tx list'), ' filters and pages them.'),
  );
}
