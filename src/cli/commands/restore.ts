import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import type { RestoreReport, RestoreTarget } from '../../server/backup/restore.js';
import { DEFAULT_PORT, variableOf } from '../../server/config/settings.js';
import { parseNodeId } from '../../server/config/values.js';
import { PORTS_PER_CLUSTER } from '../local/ports.js';
import { checked, DEFAULT_NODES, MAX_NODES, wholeNumber } from '../options.js';
import { print, printJson, programName, shellPath, table } from '../output.js';

interface RestoreOptions {
  readonly config?: string[];
  readonly id?: string;
  readonly dataDir?: string;
  readonly dir?: string;
  readonly nodes?: number;
  readonly basePort?: number;
  readonly json?: boolean;
}

/** Where the state goes, and what follows once it is there. */
interface Plan {
  readonly targets: readonly RestoreTarget[];
  readonly finish?: () => void;
  readonly nextStep: string;
}

const FOR_ALL_FOUNDERS =
  'Restore every other founder from this same source, stop any node of the old cluster, and ' +
  'start the founders.';

async function planLocalCluster(dir: string, { nodes, basePort }: RestoreOptions): Promise<Plan> {
  const { layOutCluster, planCluster, readLayout } = await import('../local/layout.js');
  const nextStep = `Start it with: ${programName()} cluster up --dir ${shellPath(resolve(dir))}`;
  const existing = readLayout(dir);
  if (existing.length === 0) {
    const layout = { dir, nodes: nodes ?? DEFAULT_NODES, basePort: basePort ?? DEFAULT_PORT };
    return { targets: planCluster(layout), finish: () => layOutCluster(layout), nextStep };
  }
  if (nodes === undefined && basePort === undefined) return { targets: existing, nextStep };
  throw new Error(
    `${dir} has config files already. Leave out --nodes and --base-port, or choose a new --dir.`,
  );
}

async function planFounders({ config, id, dataDir }: RestoreOptions): Promise<Plan> {
  const { env } = process;
  const files = config ?? (env.QUORATE_CONFIG ? [env.QUORATE_CONFIG] : []);
  if (files.length === 0) {
    if (id !== undefined && dataDir !== undefined) {
      return { targets: [{ id, dataDir: resolve(dataDir) }], nextStep: FOR_ALL_FOUNDERS };
    }
    throw new Error(
      "Say where to restore to: --config with a node's config file, --id with --data-dir, or " +
        '--dir with a folder for "cluster up".',
    );
  }

  const { loadConfig } = await import('../../server/config/load-config.js');
  const targets = files.map((file) => loadConfig({ file, env, flags: { id, dataDir } }));
  for (const target of targets) {
    if (target.founders.length === 0) {
      throw new Error(
        `Node ${target.id} is set to join a cluster, but a restore founds a new one. ` +
          'List the founders in its config.',
      );
    }
    if (targets.some((other) => other !== target && other.dataDir === target.dataDir)) {
      throw new Error(`Two configs have the data folder ${target.dataDir}. Give each its own.`);
    }
  }
  return { targets, nextStep: FOR_ALL_FOUNDERS };
}

function describe(report: RestoreReport, { targets, nextStep }: Plan): void {
  const folders = targets.map(({ id, dataDir }) => [id, shellPath(dataDir)]);
  print(`Restored cluster ${report.sourceClusterId} as of log entry ${report.index} into:\n`);
  print(`${table(folders, '  ')}\n`);
  const facts = [
    ['undecided transactions', report.undecidedTransactions, 'keep their locks and need attention'],
    [
      'decided transactions',
      report.decidedTransactions,
      'go on with phase two, unless they were stuck',
    ],
    ['locks', report.locks, ''],
    ['later log entries', report.uncertainEntries, 'their locks are kept, their decisions are not'],
    ['state digest', report.stateDigest, 'must be the same on every founder'],
  ];
  if (report.lastEntry !== null) {
    const { term, index } = report.lastEntry;
    facts.push([
      'end of the log',
      `term ${term}, entry ${index}`,
      'highest in the newest survivor',
    ]);
  }
  print(`${table(facts, '  ')}\n\n${nextStep}`);
}

async function restoreFrom(source: string, options: RestoreOptions): Promise<void> {
  const { dir, nodes, basePort } = options;
  if (dir === undefined && (nodes ?? basePort) !== undefined) {
    throw new Error('--nodes and --base-port lay out a folder for "cluster up". Add --dir.');
  }
  const plan = await (dir === undefined ? planFounders(options) : planLocalCluster(dir, options));
  const { restore } = await import('../../server/backup/restore.js');
  const report = await restore(source, plan.targets);
  plan.finish?.();
  const restored = plan.targets.map(({ id, dataDir }) => ({ id, dataDir }));
  if (options.json) printJson({ ...report, nodes: restored });
  else describe(report, plan);
}

export function addRestoreCommand(program: Command): void {
  const collect = (file: string, earlier: string[] = []): string[] => [...earlier, file];
  program
    .command('restore')
    .description('make the data folders of a new cluster from a backup or a surviving node')
    .argument('<source>', "a backup file, or a stopped node's data folder, which is left unchanged")
    .option('--config <file>', "a founder's config file; may be given several times", collect)
    .addOption(
      new Option('--id <id>', "a founder's id, in place of a config file")
        .env(variableOf('id'))
        .argParser(checked(parseNodeId)),
    )
    .addOption(new Option('--data-dir <path>', 'its data folder').env(variableOf('dataDir')))
    .addOption(
      new Option('--dir <path>', 'a folder for "cluster up": restores all its nodes').conflicts([
        'config',
        'id',
        'dataDir',
      ]),
    )
    .option(
      '--nodes <count>',
      `how many nodes a new --dir gets (default: ${DEFAULT_NODES})`,
      wholeNumber(1, MAX_NODES),
    )
    .option(
      '--base-port <port>',
      `the first port of a new --dir (default: ${DEFAULT_PORT})`,
      wholeNumber(1024, 65_536 - PORTS_PER_CLUSTER),
    )
    .option('--json', 'print one line of JSON')
    .action(restoreFrom);
}
