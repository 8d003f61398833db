import type { Command } from 'commander';
import { clusterCommand, pageSizeOption, type ClusterOptions } from '../options.js';
import { print, printJson, table } from '../output.js';

const WAITERS_IN_TABLE = 3;

interface LocksOptions extends ClusterOptions {
  readonly scope?: string;
  readonly prefix?: string;
  readonly xid?: string;
  readonly contended?: boolean;
  readonly limit: number;
}

async function locks(options: LocksOptions): Promise<void> {
  const { askCluster } = await import('../remote.js');
  const page = await askCluster(options, 'listLocks', {
    scope: options.scope ?? '',
    keyPrefix: options.prefix ?? '',
    xid: options.xid ?? '',
    onlyContended: options.contended ?? false,
    limit: options.limit,
  });
  if (options.json) {
    printJson(page);
    return;
  }
  const rows = page.locks.map(({ scope, key, holderXid, waiterCount, waiterXids }) => {
    const next = waiterXids.slice(0, WAITERS_IN_TABLE).map((xid) => xid || 'a local transaction');
    return [scope, key, holderXid, waiterCount, next.join(', ') || null];
  });
  const header = ['SCOPE', 'KEY', 'HOLDER', 'WAITERS', 'NEXT'];
  print(rows.length > 0 ? table([header, ...rows]) : 'No lock matches.');
  if (page.more) print('More match. Narrow the search, or raise --limit.');
  print(`\nIn the whole cluster: ${page.held} held, ${page.waiting} waiting.`);
}

export function addLocksCommand(program: Command): void {
  clusterCommand(program, 'locks')
    .description('list held locks and their waiters, the most contended first')
    .option('--scope <scope>', 'only in this scope, such as the schema of an AT pool')
    .option('--prefix <text>', 'only keys that start with this')
    .option('--xid <xid>', 'only those that this transaction holds')
    .option('--contended', 'only those that someone waits for')
    .addOption(pageSizeOption())
    .action(locks);
}
