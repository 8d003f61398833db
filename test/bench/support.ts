import { expect } from 'vitest';
import type { Report } from '../../bench/results.js';
import { quorateJson, scratchFolder, type RunOptions } from '../support/cli.js';

/** The least work that still goes through every step. */
export const TINY = ['--warm-up', 0, '--repeats', 1, '--seconds', '.05', '--callers', 2];

/** Runs the benchmark at its smallest, and expects every load to have moved and no check to fail. */
export async function smoke(args: (string | number)[], options?: RunOptions) {
  const out = scratchFolder();
  const report: Report = await quorateJson(['bench', ...TINY, '--out', out, ...args], options);
  for (const { measurements, checks } of report.scenarios) {
    expect(checks.filter(({ failure }) => failure !== null)).toEqual([]);
    expect(measurements.filter((one) => one.errors > 0 || one.transactions === 0)).toEqual([]);
  }
  return { report, out };
}

export const labels = (items: readonly { label: string }[]) => items.map(({ label }) => label);
