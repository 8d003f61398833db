import { Argument, type Command } from 'commander';
import type { LocksResult, Percentiles } from '../../../bench/locks.js';
import { withCleanUp, type Defer } from '../clean-up.js';
import { DEFAULT_NODES, endpointsOption, MAX_NODES, wholeNumber } from '../options.js';
import { print, printJson, table } from '../output.js';

interface BenchOptions {
  readonly endpoints?: string[];
  readonly nodes: number;
  readonly callers: number;
  readonly seconds: number;
  readonly warmUp: number;
  readonly json?: boolean;
}

async function ownCluster(nodes: number, defer: Defer): Promise<string[]> {
  const { ScratchCluster } = await import('../local/local-cluster.js');
  const cluster = new ScratchCluster({ onLog: (_id, line) => console.error(line) });
  defer(() => cluster.stop());
  console.error(`Starting a cluster of ${nodes}...`);
  await cluster.create(nodes, { logLevel: 'warn' });
  return [(await cluster.leader()).address];
}

async function measure(options: BenchOptions, defer: Defer): Promise<LocksResult> {
  const { callers, seconds, warmUp } = options;
  const { connect } = await import('../../client/index.js');
  const { LocksDriver } = await import('../../../bench/locks.js');
  const client = await connect(options.endpoints ?? (await ownCluster(options.nodes, defer)));
  defer(() => client.close());
  const driver = new LocksDriver(client);
  defer(() => driver.stop());
  if (warmUp > 0) {
    console.error(`Warming up for ${warmUp} s...`);
    const { errors, firstError } = await driver.run(callers, warmUp);
    if (firstError !== null) throw failure(errors, firstError);
  }
  console.error(`Measuring for ${seconds} s...`);
  return driver.run(callers, seconds);
}

function failure(errors: number, firstError: string): Error {
  return new Error(`Transactions failed: ${errors}. The first: ${firstError}`);
}

function show(result: LocksResult): void {
  const count = (value: number): string => value.toLocaleString('en-US');
  const row = (label: string, { p50, p90, p99, p999, max }: Percentiles): string[] => [
    label,
    ...[p50, p90, p99, p999, max].map((ms) => ms.toFixed(2)),
  ];
  print(`\nlocks: ${count(result.transactionsPerSecond)} transactions a second\n`);
  print(
    table([
      ['LATENCY (ms)', 'p50', 'p90', 'p99', 'p99.9', 'max'],
      row('to commit', result.commitLatencyMs),
      row('to phase two', result.phaseTwoLatencyMs),
    ]),
  );
  print(
    `\n${count(result.transactions)} transactions in ${result.seconds.toFixed(1)} s. Callers: ` +
      `${result.callers}, conflicts: ${count(result.conflicts)}, errors: ${count(result.errors)}.`,
  );
}

async function bench(scenario: string, options: BenchOptions): Promise<void> {
  const result = await withCleanUp((defer) => measure(options, defer));
  if (options.json) printJson({ scenario, ...result });
  else show(result);
  if (result.firstError !== null) throw failure(result.errors, result.firstError);
}

export function addBenchCommand(program: Command): void {
  program
    .command('bench')
    .description('measure throughput and latency')
    .addArgument(new Argument('[scenario]', 'what to run').choices(['locks']).default('locks'))
    // No variable stands in for this flag: load goes only where the command line says.
    .addOption(endpointsOption('load this cluster, instead of a temporary one').conflicts('nodes'))
    .option(
      '--nodes <count>',
      'nodes of the temporary one',
      wholeNumber(1, MAX_NODES),
      DEFAULT_NODES,
    )
    .option('--callers <count>', 'transactions at a time', wholeNumber(1, 16_384), 256)
    .option('--seconds <count>', 'how long to measure', wholeNumber(1, 86_400), 5)
    .option('--warm-up <seconds>', 'how long to run before that', wholeNumber(0, 3600), 2)
    .option('--json', 'print one line of JSON')
    .action(bench);
}
