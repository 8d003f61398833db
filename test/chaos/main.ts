import { resolve } from 'node:path';
import { Option, program } from 'commander';
import { checked, wholeNumber } from '../../src/cli/options.js';
import { print } from '../../src/cli/output.js';
import { errorMessage } from '../../src/common/error-message.js';
import { parseChoice, parseDurationMs, splitList } from '../../src/server/config/values.js';
import { FAULT_KINDS } from './faults/storm.js';
import { type Breakage, BREAKAGES } from './plan.js';
import { report } from './report.js';
import { runChaos } from './run.js';

/** The history and the checker's memory grow with the length. */
const MAX_LENGTH_MS = 2 * 3_600_000;

function parseLength(text: string): number {
  const lengthMs = parseDurationMs(text);
  if (lengthMs > MAX_LENGTH_MS) throw new Error('A run lasts at most 2h.');
  return lengthMs;
}

function parseFaults(text: string): string[] {
  const kinds = splitList(text).map((kind) => parseChoice(kind, FAULT_KINDS));
  if (kinds.length === 0) throw new Error(`Choose from ${FAULT_KINDS.join(', ')}.`);
  return kinds;
}

const flags = program
  .name('npm run chaos --')
  .description('Moves money through real processes under faults, and checks the books.')
  .option('--seed <n>', 'decides the faults and the transfers', wholeNumber(1, 1e9), 1)
  .addOption(
    new Option('--length <duration>', 'how long the faults go on')
      .argParser(checked(parseLength))
      .default(60_000, '1m'),
  )
  .option('--history <file>', 'where the history goes (default: quorate-chaos/history.jsonl)')
  .option('--faults <a,b>', 'only these kinds of fault', checked(parseFaults))
  .addOption(new Option('--break <part>', 'put in a bug, so that the run fails').choices(BREAKAGES))
  .parse()
  .opts<{ seed: number; length: number; history?: string; faults?: string[]; break?: Breakage }>();

// npm runs scripts in the package's folder, and says where it was called from.
const historyPath =
  flags.history === undefined
    ? resolve('quorate-chaos/history.jsonl')
    : resolve(process.env.INIT_CWD ?? '.', flags.history);

let passed = false;
try {
  const result = await runChaos({
    seed: flags.seed,
    lengthMs: flags.length,
    faults: flags.faults ?? FAULT_KINDS,
    breakage: flags.break,
    historyPath,
  });
  print(`\n${report(result)}`);
  passed = result.checks.every(({ violations }) => violations.length === 0);
} catch (error) {
  console.error(`error: ${errorMessage(error)}`);
}
print(`\nSeed ${flags.seed} ${passed ? 'passed' : 'FAILED'}. The history is in ${historyPath}.`);
// After a failure, a fault may still be waiting for processes that are gone.
process.stdout.write('', () => process.exit(passed ? 0 : 1));
