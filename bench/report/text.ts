import { table } from '../../src/cli/output.js';
import type { ScenarioResult } from '../results.js';
import { tablesOf } from './tables.js';

export function scenarioText(result: ScenarioResult): string {
  const remarks = [
    ...result.checks.map(({ label, failure }) =>
      failure === null ? `ok      ${label}` : `FAILED  ${label}. ${failure}`,
    ),
    ...result.notes,
  ];
  const tables = tablesOf(result).map(({ header, rows }) => table([header, ...rows]));
  return `\n${[`${result.name}: ${result.description}`, ...tables, remarks.join('\n')].join('\n\n')}\n`;
}
