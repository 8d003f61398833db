import { table } from '../../src/cli/output.js';
import type { Check } from './checker/check.js';
import type { Result } from './run.js';
import { MODES } from './transfer.js';

const SHOWN_VIOLATIONS = 5;

function counted(counts: ReadonlyMap<string, number>): string {
  const names = [...counts.keys()].sort();
  return names.map((name) => `${name} ${counts.get(name) ?? 0}`).join(', ') || 'none';
}

function describeCheck({ promise, violations }: Check): string {
  if (violations.length === 0) return `ok      ${promise}`;
  const shown = violations.slice(0, SHOWN_VIOLATIONS).map((text) => `          ${text}`);
  return [`FAILED  ${promise} (violations: ${violations.length})`, ...shown].join('\n');
}

export function report({ tallies, checks, digest }: Result): string {
  const rows = MODES.map((mode) => {
    const { calls, committed, undone, toldUnknown, unanswered } = tallies[mode];
    return [mode, calls, committed, undone, toldUnknown, unanswered];
  });
  return [
    table([['MODE', 'CALLS', 'COMMITTED', 'UNDONE', 'TOLD UNKNOWN', 'CALLER KILLED'], ...rows]),
    '',
    `Faults: ${counted(digest.faults)}.`,
    `Callers' errors: ${counted(digest.errors)}.`,
    `Branches: ${digest.branches.size}. Lock conflicts: ${digest.conflicts}.`,
    '',
    ...checks.map(describeCheck),
  ].join('\n');
}
