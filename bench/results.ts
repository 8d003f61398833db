/** What a run finds. `report.json` is a `Report`, and every other form of output is made from one. */

/** Of several repeats. */
export interface Spread {
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

export interface Percentiles {
  readonly p50: number;
  readonly p90: number;
  readonly p99: number;
  readonly p999: number;
  readonly max: number;
}

export interface ProcessUsage {
  readonly name: string;
  readonly leader: boolean;
  /** Of one core. Null where it cannot be read, as for a node on another machine. */
  readonly cpuPercent: number | null;
  /** Resident, at the end of the measurement. */
  readonly memoryBytes: number | null;
}

/** One load, measured several times over. */
export interface Measurement {
  readonly label: string;
  readonly callers: number;
  /** Null if each caller starts again as soon as its commit returns. */
  readonly offeredPerSecond: number | null;
  /** At a fixed rate, the transactions that were due but had not begun at the end. */
  readonly overdue: number;
  readonly seconds: number;
  /** Those whose phase two ended within the measured time. */
  readonly transactions: number;
  readonly transactionsPerSecond: Spread;
  /** From the moment that a transaction is due until its commit returns. */
  readonly commitLatencyMs: Percentiles;
  /** The same, until all of its phase two has run. */
  readonly phaseTwoLatencyMs: Percentiles;
  /** The longest time in which no commit returned. */
  readonly longestPauseMs: number;
  readonly commitsByCaller: readonly number[];
  /** Transactions that rolled back since another held one of their keys. */
  readonly conflicts: number;
  /** Other failures, including those of the warm-up. */
  readonly errors: number;
  readonly firstError: string | null;
  readonly processes: readonly ProcessUsage[];
}

/** Missing a target fails no run, since that says as much about the machine as about Quorate. */
export type Target = { readonly atLeast: number } | { readonly atMost: number };

export interface Figure extends Spread {
  readonly label: string;
  readonly unit: string;
  readonly samples: readonly number[];
  readonly target?: Target;
}

/** Something that must hold however slow the machine is. A failed one fails the run. */
export interface Check {
  readonly label: string;
  /** What was found instead. Null if the check passed. */
  readonly failure: string | null;
}

export type Chart = { readonly name: string; readonly title: string; readonly unit: string } & (
  | { readonly kind: 'bars'; readonly bars: readonly (Spread & { readonly label: string })[] }
  | {
      readonly kind: 'lines';
      readonly xLabel: string;
      readonly logarithmic: boolean;
      readonly series: readonly {
        readonly label: string;
        readonly points: readonly (Spread & { readonly x: number })[];
      }[];
    }
);

export interface Findings {
  readonly measurements: Measurement[];
  readonly figures: Figure[];
  readonly checks: Check[];
  readonly charts: Chart[];
  /** What was left out and why, or what disturbed the run. */
  readonly notes: string[];
}

export interface ScenarioResult extends Findings {
  readonly name: string;
  readonly description: string;
}

export interface Report {
  readonly startedAt: string;
  readonly seconds: number;
  /** The hardware, versions and settings, each under its label. */
  readonly setting: Readonly<Record<string, string>>;
  readonly scenarios: readonly ScenarioResult[];
}

export function spreadOf(samples: readonly number[]): Spread {
  const sorted = samples.toSorted((a, b) => a - b);
  const at = (position: number): number => sorted[position] ?? NaN;
  const middle = (sorted.length - 1) / 2;
  const median = (at(Math.floor(middle)) + at(Math.ceil(middle))) / 2;
  return { median, min: at(0), max: at(sorted.length - 1) };
}

export function figure(
  label: string,
  unit: string,
  samples: readonly number[],
  target?: Target,
): Figure {
  return { label, unit, ...spreadOf(samples), samples, ...(target && { target }) };
}

/**
 * The median rate of `part` as a percentage of that of `whole`. There is none at a fixed rate, where
 * any two loads that keep up would give 100%.
 */
export function shareOf(
  label: string,
  part: Measurement,
  whole: Measurement,
  target?: Target,
): Figure[] {
  if (whole.offeredPerSecond !== null) return [];
  const share = part.transactionsPerSecond.median / whole.transactionsPerSecond.median;
  return [figure(label, '%', [100 * share], target)];
}

/** A floor is held against the median, and a ceiling against the worst sample. */
export function meets({ median, max }: Spread, target: Target): boolean {
  return 'atLeast' in target ? median >= target.atLeast : max <= target.atMost;
}

export function rateBars(name: string, title: string, of: readonly Measurement[]): Chart {
  const bars = of.map(({ label, transactionsPerSecond }) => ({ label, ...transactionsPerSecond }));
  return { kind: 'bars', name, title, unit: 'transactions a second', bars };
}

/** Why the run counts as failed. Empty if it does not. */
export function failuresOf({ scenarios }: Report): string[] {
  return scenarios.flatMap(({ name, measurements, checks }) => [
    ...measurements
      .filter(({ errors }) => errors > 0)
      .map(
        ({ label, errors, firstError }) =>
          `${name} (${label}): Transactions failed: ${errors}. The first: ${String(firstError)}`,
      ),
    ...checks.flatMap(({ label, failure }) =>
      failure === null ? [] : [`${name}: The check "${label}" failed. ${failure}`],
    ),
  ]);
}
