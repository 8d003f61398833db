import { createInterface } from 'node:readline';
import { Option, type Command } from 'commander';
import { printable } from '../../common/printable.js';
import {
  describeStatus,
  duration,
  effectOf,
  stuckBranchId,
  type Action,
  type DetailView,
} from '../../protocol/transaction-view.js';
import { parseDurationMs } from '../../server/config/values.js';
import { reasonOption, signatureOf, type OrderOptions } from '../operator.js';
import { checked, clusterCommand, pageSizeOption, type ClusterOptions } from '../options.js';
import { print, printJson, table } from '../output.js';

const STATUSES = ['active', 'committing', 'rolling-back', 'needs-attention'];

const RESOLUTIONS = {
  keep: { action: 'KEEP', effect: 'keep the current data: skip the stuck undo or compensation' },
  force: { action: 'FORCE', effect: 'run it all the same, overwriting the current data' },
  commit: {
    action: 'DECIDE_COMMIT',
    effect: 'commit a transaction that is in doubt after a restore',
  },
  rollback: {
    action: 'DECIDE_ROLLBACK',
    effect: 'roll back a transaction that is in doubt after a restore',
  },
} as const;
type Resolution = keyof typeof RESOLUTIONS;
const RESOLUTION_NAMES = Object.keys(RESOLUTIONS) as Resolution[];

interface ListOptions extends ClusterOptions {
  readonly status?: string;
  readonly name?: string;
  readonly resource?: string;
  readonly olderThan?: number;
  readonly after?: string;
  readonly limit: number;
}

type ResolveOptions = OrderOptions & Partial<Record<Resolution | 'yes', boolean>>;

async function list(options: ListOptions): Promise<void> {
  const { askCluster } = await import('../remote.js');
  const { stateNamed, summaryView } = await import('../../server/admin/views.js');
  const page = await askCluster(options, 'listTransactions', {
    state: stateNamed(options.status),
    name: options.name ?? '',
    resource: options.resource ?? '',
    olderThanMs: Math.round(options.olderThan ?? 0),
    afterXid: options.after ?? '',
    limit: options.limit,
  });
  const transactions = page.transactions.map(summaryView);
  const next = page.more ? (transactions.at(-1)?.xid ?? null) : null;
  if (options.json) {
    printJson({ transactions, matching: page.matching, next });
    return;
  }
  if (transactions.length === 0) {
    print('No unfinished transaction matches.');
    return;
  }
  const rows = transactions.map(({ xid, status, ageMs, branchCount, lockCount, name, sagaId }) => [
    ...[xid, status, duration(ageMs)],
    ...[branchCount, lockCount, sagaId ? `${name} (${sagaId})` : name],
  ]);
  print(table([['XID', 'STATUS', 'AGE', 'BRANCHES', 'LOCKS', 'NAME'], ...rows]));
  if (next) print(`\n${page.matching} match. For the next page, add --after ${next}`);
}

async function fetchDetail(xid: string, options: ClusterOptions): Promise<DetailView> {
  const { askCluster } = await import('../remote.js');
  const { detailView } = await import('../../server/admin/views.js');
  return detailView(await askCluster(options, 'showTransaction', { xid }));
}

async function show(xid: string, options: ClusterOptions): Promise<void> {
  const { advice, describeTransaction } = await import('../transaction-view.js');
  const view = await fetchDetail(xid, options);
  if (options.json) {
    printJson(view);
    return;
  }
  print([describeTransaction(view), advice(view)].filter(Boolean).join('\n\n'));
}

async function act(
  xid: string,
  action: Action,
  options: OrderOptions,
  branchId = 0,
): Promise<void> {
  const { askCluster } = await import('../remote.js');
  const { OperatorAction } = await import('../../server/admin/wire.js');
  const { detailView } = await import('../../server/admin/views.js');
  const { advice } = await import('../transaction-view.js');
  const detail = await askCluster(options, 'operateTransaction', {
    xid,
    action: OperatorAction[action],
    ...signatureOf(options),
    branchId,
  });
  const view = detailView(detail);
  if (options.json) printJson(view);
  else print([`${xid}: ${describeStatus(view)}`, advice(view)].filter(Boolean).join('\n\n'));
}

async function resolve(xid: string, options: ResolveOptions): Promise<void> {
  const chosen = RESOLUTION_NAMES.find((name) => options[name]);
  if (!chosen) throw new Error('Say how: --keep, --force, --commit or --rollback.');
  const { action } = RESOLUTIONS[chosen];
  const view = await fetchDetail(xid, options);
  // An order that does not fit needs no question: the leader refuses it, and says why.
  if (view.actions.includes(action) && !options.yes) await confirm(view, effectOf(view, action));
  await act(xid, action, options, stuckBranchId(view));
}

async function confirm(view: DetailView, effect: string): Promise<void> {
  if (!process.stdin.isTTY) {
    throw new Error('This cannot be taken back, and there is no terminal to ask. Add --yes.');
  }
  const { describeTransaction } = await import('../transaction-view.js');
  console.error(printable(`${describeTransaction(view)}\n`));
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string>((answered) => {
    // Ctrl-C and Ctrl-D close the terminal, and leave the question unanswered.
    terminal.once('close', () => answered(''));
    terminal.question(`This will ${effect}. It cannot be taken back. [y/N] `, answered);
  });
  terminal.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new Error('Nothing was done.');
}

export function addTxCommand(program: Command): void {
  const tx = program
    .command('tx')
    .description('look at transactions, and end those that are stuck');
  const aboutOne = (name: string, description: string): Command =>
    clusterCommand(tx, name).description(description).argument('<xid>', "the transaction's id");

  clusterCommand(tx, 'list')
    .description('list the unfinished transactions, oldest first')
    .addOption(new Option('--status <status>', 'only those with this status').choices(STATUSES))
    .option('--name <name>', 'only those with this name')
    .option('--resource <name>', 'only those with a branch on this resource')
    .option('--older-than <duration>', 'only those begun that long ago', checked(parseDurationMs))
    .option('--after <xid>', 'start after this one, which ended the page before')
    .addOption(pageSizeOption())
    .action(list);
  aboutOne('show', 'show its branches, locks, attempts and errors').action(show);
  aboutOne('rollback', 'roll back an active transaction')
    .addOption(reasonOption())
    .action((xid: string, options: OrderOptions) => act(xid, 'ROLLBACK', options));
  aboutOne('retry', 'run the branches that need attention again')
    .addOption(reasonOption())
    .action((xid: string, options: OrderOptions) => act(xid, 'RETRY', options));

  const resolving = aboutOne('resolve', 'end a transaction that needs attention');
  for (const name of RESOLUTION_NAMES) {
    const others = RESOLUTION_NAMES.filter((other) => other !== name);
    resolving.addOption(new Option(`--${name}`, RESOLUTIONS[name].effect).conflicts(others));
  }
  resolving
    .addOption(reasonOption().makeOptionMandatory())
    .option('--yes', 'do not ask for confirmation')
    .addHelpText(
      'after',
      "\nA saga's forward step is never skipped: --keep and --force both run it again, with\n" +
        'context.override set. "tx show" says what each choice does to a given transaction.',
    )
    .action(resolve);
}
