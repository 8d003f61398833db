// Puts the figures of a whole run into docs/performance.md, between its markers.
//
//   npm run bench && node scripts/update-performance.js [FOLDER]
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { tablesOf } from '../dist/bench/report/tables.js';
import { failuresOf } from '../dist/bench/results.js';
import { SCENARIO_NAMES } from '../dist/bench/settings.js';

const PAGE = 'docs/performance.md';
const CHART = 'locks-throughput.svg';
const SHOWN_COLUMNS = { load: ['Load', 'Callers', 'Tx/s', 'Range', 'p50 ms', 'p99 ms'] };

const folder = process.argv[2] ?? 'quorate-bench';
const report = JSON.parse(readFileSync(join(folder, 'report.json'), 'utf8'));

function refuse(reason) {
  console.error(`${PAGE} takes a whole run with no failure. ${reason}`);
  process.exit(1);
}

function markdown({ kind, header, rows }) {
  const shown = (_, column) => SHOWN_COLUMNS[kind]?.includes(header[column]) ?? true;
  const lines = [header, header.map(() => '---'), ...rows];
  return lines.map((cells) => `| ${cells.filter(shown).join(' | ')} |`).join('\n');
}

/** The page's table for a scenario's load is left out where its figures say it all. */
function block(name) {
  const result = report.scenarios.find((scenario) => scenario.name === name);
  if (!result?.checks.length) refuse(`This one has no ${name}.`);
  const wanted = ['failover', 'lock-table'].includes(name) ? ['figures'] : ['load', 'figures'];
  const tables = tablesOf(result).filter(({ kind }) => wanted.includes(kind));
  return [...tables.map(markdown), ...result.notes].join('\n\n');
}

for (const failure of failuresOf(report)) refuse(failure);
const setting = Object.entries(report.setting).map(([label, value]) => `- **${label}:** ${value}`);
const blocks = [
  ['setting', setting.join('\n')],
  ...SCENARIO_NAMES.map((name) => [name, block(name)]),
];

let page = readFileSync(PAGE, 'utf8');
for (const [name, text] of blocks) {
  const [start, end] = [`<!-- figures: ${name} -->`, '<!-- end of figures -->'];
  const from = page.indexOf(start);
  if (from === -1) throw new Error(`${PAGE} has lost its marker ${start}.`);
  page = `${page.slice(0, from)}${start}\n\n${text}\n\n${page.slice(page.indexOf(end, from))}`;
}
writeFileSync(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }));
mkdirSync('docs/images', { recursive: true });
copyFileSync(join(folder, CHART), join('docs/images', CHART));
