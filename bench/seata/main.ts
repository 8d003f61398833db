/** `npm run bench:seata`. It shows progress on stderr, and prints JSON on stdout. */
import { Argument, Command, Option } from 'commander';
import { checked, onlyFor, refuseUnusedFlags, wholeNumber } from '../../src/cli/options.js';
import { table } from '../../src/cli/output.js';
import { errorMessage } from '../../src/common/error-message.js';
import { splitList } from '../../src/server/config/values.js';
import type { Spread } from '../results.js';
import { compareFailover, compareThroughput, type CompareOptions, type Row } from './compare.js';
import { buildDriver, JavaDriver, type Plan, type Target } from './driver.js';
import { failuresOf, repeat, warmUp } from './series.js';
import { CLIENT_JVM } from './settings.js';

interface LoadOptions extends Target {
  readonly warmUp: number;
  readonly seconds: number;
  readonly repeats: number;
  readonly callers?: number;
  readonly lockRetryMs: number;
  readonly perSecond: number;
}

const count = wholeNumber(1, 10_000);

function planOf(workload: Plan['workload'], options: LoadOptions): Plan {
  const { seconds, callers, lockRetryMs, perSecond } = options;
  if (workload === 'failover') return { workload, seconds, perSecond };
  if (workload === 'hot-row') return { workload, seconds, callers: callers ?? 64, lockRetryMs };
  return { workload, seconds, callers: callers ?? 256 };
}

function failOn(failures: readonly string[]): void {
  if (failures.length > 0) throw new Error(failures.join('\n'));
}

async function load(
  workload: Plan['workload'],
  options: LoadOptions,
  command: Command,
): Promise<void> {
  refuseUnusedFlags(
    command,
    onlyFor(workload, {
      callers: ['locks', 'hot-row'],
      lockRetryMs: ['hot-row'],
      perSecond: ['failover'],
    }),
  );
  const plan = planOf(workload, options);
  const driver = await JavaDriver.start(options, {}, CLIENT_JVM);
  try {
    const warmUpRates = await warmUp(driver, plan, options.warmUp);
    const series = await repeat(driver, plan, options.repeats);
    console.log(JSON.stringify({ warmUpRates, ...series }));
    failOn(failuresOf(series));
  } finally {
    await driver.stop();
  }
}

function cells({ label, seata, javaOnQuorate, sdk }: Row): string[] {
  const shown = ({ median, min, max }: Spread): string =>
    `${median.toFixed()} (${min.toFixed()} to ${max.toFixed()})`;
  const ratio = ({ median }: Spread): string => (median / seata.median).toFixed(2);
  return [label, shown(seata), shown(javaOnQuorate), ratio(javaOnQuorate), shown(sdk), ratio(sdk)];
}

async function compare(
  what: 'throughput' | 'failover',
  options: Omit<CompareOptions, 'warmUp'> & { readonly warmUp?: number },
  command: Command,
): Promise<void> {
  refuseUnusedFlags(
    command,
    onlyFor(what, { seconds: ['throughput'], repeats: ['throughput'], rounds: ['failover'] }),
  );
  // Each of Seata's restarts replays the log of the warm-up.
  const comparison = await (what === 'throughput'
    ? compareThroughput({ warmUp: 100, ...options })
    : compareFailover({ warmUp: 10, ...options }));
  const head = ['', 'Seata', 'Java on Quorate', 'ratio', 'SDK on Quorate', 'ratio'];
  console.error(table([head, ...comparison.rows.map(cells)]));
  console.log(JSON.stringify(comparison));
  failOn([
    ...comparison.seata.series.flatMap(failuresOf).map((text) => `On Seata: ${text}`),
    ...comparison.javaOnQuorate.series.flatMap(failuresOf).map((text) => `On Quorate: ${text}`),
  ]);
}

const program = new Command('npm run bench:seata --');
program
  .command('build')
  .description("fetch Seata's client and compile the driver, as the other commands do if need be")
  .action(async () => {
    await buildDriver();
  });
program
  .command('load')
  .description("load any cluster that speaks Seata's protocol, through Seata's client")
  .addArgument(new Argument('<workload>').choices(['locks', 'hot-row', 'failover']))
  .requiredOption('--addresses <a,b>', 'Seata ports, or HTTP ports for raft', checked(splitList))
  .addOption(new Option('--registry <type>').choices(['file', 'raft']).default('file'))
  .option('--warm-up <seconds>', 'how long to run before measuring', wholeNumber(0, 3600), 30)
  .option('--seconds <count>', 'the length of a repeat', count, 6)
  .option('--repeats <count>', 'how often to measure', count, 3)
  .option('--callers <count>', 'transactions at a time (default: 256, or 64 for hot-row)', count)
  .option('--lock-retry-ms <count>', 'hot-row: the pause after a conflict', count, 10)
  .option('--per-second <count>', 'failover: the rate, while you cause the fault', count, 100)
  .action(load);
program
  .command('compare')
  .description('start Seata and then Quorate, with three nodes each, and measure both')
  .addArgument(new Argument('<what>').choices(['throughput', 'failover']))
  .requiredOption(
    '--seata-class-path <path>',
    "the class path of Seata's server, in absolute paths",
  )
  .option('--warm-up <seconds>', "Seata's (default: 100, or 10 for failover)", wholeNumber(0, 3600))
  .option('--seconds <count>', "throughput: the length of a repeat of Java's locks", count, 6)
  .option('--repeats <count>', 'throughput: how often to measure', count, 3)
  .option('--rounds <count>', 'failover: how often to kill the leader', count, 10)
  .action(compare);

// An exit stops Seata's servers, and the default for these signals would not.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));
await program.parseAsync().catch((error: unknown) => {
  console.error(errorMessage(error));
  process.exitCode = 1;
});
