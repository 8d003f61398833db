import { InvalidArgumentError, Option, program } from 'commander';
import { type Counts, addCounts, simulate } from './simulate.js';

const REPORT_EVERY = 1000;

function wholeNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}

const options = program
  .name('npm run simulate --')
  .description('Runs whole coordinator nodes through random faults, on a simulated clock.')
  .option('--count <n>', 'how many seeds to run', wholeNumber, 20_000)
  .option('--first <seed>', 'the seed to start from', wholeNumber, 1)
  .option('--keep-going', 'run the remaining seeds after a failure')
  .addOption(
    new Option('--seed <seed>', 'run this seed alone, and print all that happens')
      .argParser(wholeNumber)
      .conflicts(['count', 'first']),
  )
  .parse()
  .opts<{ count: number; first: number; keepGoing?: true; seed?: number }>();

const replaying = options.seed !== undefined;
const first = options.seed ?? options.first;
const count = replaying ? 1 : options.count;
const total: Counts = new Map();
let passed = 0;
let failed = 0;

for (let seed = first; seed < first + count && (failed === 0 || options.keepGoing); seed++) {
  try {
    addCounts(total, simulate(seed, replaying ? console.log : undefined));
    if (++passed % REPORT_EVERY === 0) console.log(`${passed} of ${count} seeds passed`);
  } catch (error) {
    failed++;
    console.error(replaying ? error : (error as Error).message);
  }
}

for (const what of [...total.keys()].sort()) {
  console.log(`${String(total.get(what)).padStart(10)}  ${what}`);
}
const { user, system } = process.cpuUsage();
const cpuMsPerSeed = Math.round((user + system) / 1000 / (passed + failed));
console.log(`${passed} seeds passed and ${failed} failed, at ${cpuMsPerSeed} ms of CPU a seed.`);
process.exitCode = failed === 0 ? 0 : 1;
