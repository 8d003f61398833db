import { join, resolve } from 'node:path';
import { Argument, Option, type Command } from 'commander';
import {
  FAULTS,
  FOR_EACH_CALLERS,
  KEY_CHOICES,
  MODES,
  READ_BY,
  ROUTES,
  SCENARIO_NAMES,
  type ScenarioName,
  type Settings,
} from '../../../bench/settings.js';
import { parseChoice, splitList } from '../../server/config/values.js';
import { withCleanUp } from '../clean-up.js';
import {
  addCredentialOptions,
  checked,
  DEFAULT_NODES,
  endpointsOption,
  MAX_NODES,
  onlyFor,
  refuseUnusedFlags,
  wholeNumber,
} from '../options.js';
import { print, printJson, shellPath, table } from '../output.js';

interface BenchOptions extends Omit<Settings, 'seconds'> {
  readonly seconds?: number;
  readonly out: string;
  readonly json?: boolean;
}

function checkFlags(
  scenario: ScenarioName | undefined,
  { endpoints, callers = [] }: BenchOptions,
  command: Command,
): void {
  if (scenario) refuseUnusedFlags(command, onlyFor(scenario, READ_BY));
  if (scenario && callers.length > 1 && !FOR_EACH_CALLERS.includes(scenario)) {
    throw new Error(`Give --callers one count, since ${scenario} measures only one.`);
  }
  refuseUnusedFlags(command, (name) =>
    endpoints === undefined && /token|tls/i.test(name)
      ? 'It is for the cluster at --endpoints. A temporary cluster has no token and no TLS.'
      : undefined,
  );
}

async function bench(
  scenario: ScenarioName | undefined,
  options: BenchOptions,
  command: Command,
): Promise<void> {
  checkFlags(scenario, options, command);
  const { checkRunnable, runSuite } = await import('../../../bench/suite.js');
  const { failuresOf } = await import('../../../bench/results.js');
  const { prepareFolder, writeReport } = await import('../../../bench/report/files.js');
  const { scenarioText } = await import('../../../bench/report/text.js');
  const settings: Settings = scenario
    ? { seconds: 2, ...options }
    : { seconds: 0.75, sweep: true, ...options };
  // npm runs scripts in another folder than the user's.
  const folder = resolve(process.env.INIT_CWD ?? '.', options.out);
  const names = scenario ? [scenario] : SCENARIO_NAMES;
  await checkRunnable(names, settings);
  await prepareFolder(folder);

  const report = await withCleanUp((defer) =>
    runSuite(names, settings, {
      defer,
      progress: (text) => console.error(text),
      onResult: (result) => (options.json ? undefined : print(scenarioText(result))),
    }),
  );
  await writeReport(folder, report);
  if (options.json) printJson(report);
  else
    print(
      table([
        ...Object.entries(report.setting),
        ['Report', shellPath(join(folder, 'report.html'))],
      ]),
    );
  const failures = failuresOf(report);
  if (failures.length > 0) throw new Error(failures.join('\n'));
}

function listOf<Item>(parse: (text: string) => Item): (text: string) => Item[] {
  return checked((text) => {
    const items = [...new Set(splitList(text).map(parse))];
    if (items.length === 0) throw new Error('Give one value or more, with commas between.');
    return items;
  });
}

function choices(flags: string, help: string, among: readonly string[]): Option {
  return new Option(flags, `${help}: any of ${among.join(', ')}`).argParser(
    listOf((text) => parseChoice(text, among)),
  );
}

function seconds(min: number): (text: string) => number {
  return checked((text) => {
    const value = /^\d*\.?\d+$/.test(text) ? Number(text) : NaN;
    if (value >= min && value <= 86_400) return value;
    throw new Error(`Give a number of seconds from ${min} to 86400.`);
  });
}

export function addBenchCommand(program: Command): void {
  const command = program
    .command('bench')
    .description('measure throughput, latency and failover')
    .addArgument(
      new Argument('[scenario]', 'what to run (default: all, in about three minutes)').choices(
        SCENARIO_NAMES,
      ),
    )
    .option('--out <folder>', 'where to write the report as JSON and HTML', 'quorate-bench')
    .option('--json', 'print the report as one line of JSON, instead of tables')
    .action(bench)

    .optionsGroup('The load:')
    .option(
      '--callers <a,b>',
      'transactions at a time (default: by scenario)',
      listOf(wholeNumber(1, 16_384)),
    )
    .option(
      '--rate <count>',
      'start this many a second, and count their wait as latency',
      wholeNumber(1, 10_000_000),
    )
    .option('--warm-up <seconds>', 'how long to run before measuring', seconds(0), 4)
    .option('--repeats <count>', 'how often to measure', wholeNumber(1, 1000), 3)
    .option(
      '--seconds <count>',
      'the length of a repeat (default: 2, or 0.75 in a whole run)',
      seconds(0.01),
    )

    .optionsGroup('Single scenarios:')
    .option('--sweep', 'locks: 1 to 1,024 callers, both kinds of keys and both routes')
    .addOption(choices('--keys <a,b>', 'locks', KEY_CHOICES))
    .addOption(choices('--via <a,b>', 'locks', ROUTES))
    .option(
      '--held <count>',
      'scale, lock-table: locks to hold',
      wholeNumber(100, 10_000_000),
      1_000_000,
    )
    .addOption(choices('--faults <a,b>', 'failover', FAULTS).default(FAULTS, 'all'))
    .option('--rounds <count>', 'failover: how often to cause each fault', wholeNumber(1, 1000), 10)
    .addOption(choices('--modes <a,b>', 'modes', MODES).default(MODES, 'all'))
    .option('--mysql <url>', 'modes: make scratch databases on mysql://user:password@host:3306')

    .optionsGroup('The cluster:')
    .option(
      '--nodes <count>',
      'nodes of the temporary one',
      wholeNumber(1, MAX_NODES),
      DEFAULT_NODES,
    )
    // No variable stands in for this flag: load goes only where the command line says.
    .addOption(endpointsOption('load this cluster, instead of a temporary one').conflicts('nodes'));
  addCredentialOptions(command).option(
    '--admin-token-file <file>',
    "a token for the checks, if the other is a client's only",
  );
}
