/** A scenario's findings as cells of text, which the terminal, HTML and Markdown all show. */
import {
  meets,
  type Figure,
  type Measurement,
  type ScenarioResult,
  type Spread,
} from '../results.js';

export interface Table {
  readonly kind: 'load' | 'processes' | 'figures';
  readonly header: readonly string[];
  readonly rows: readonly (readonly string[])[];
}

/** Whole numbers from 100 up, and three digits below. */
export function formatNumber(value: number | null): string {
  if (value === null || !Number.isFinite(value)) return '-';
  const digits =
    Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString('en-US', digits);
}

function withUnit(value: number, unit: string): string {
  return unit === '%' ? `${formatNumber(value)}%` : `${formatNumber(value)} ${unit}`.trim();
}

export function formatRange({ min, max }: Spread): string {
  return min === max ? '' : `${formatNumber(min)} to ${formatNumber(max)}`;
}

function loadTable(measurements: readonly Measurement[]): Table {
  return {
    kind: 'load',
    header: [
      'Load',
      'Callers',
      'Tx/s',
      'Range',
      'p50 ms',
      'p99 ms',
      'Max ms',
      'Phase two p50',
      'Conflicts',
      'Errors',
    ],
    rows: measurements.map((one) => [
      one.label,
      ...[one.callers, one.transactionsPerSecond.median].map(formatNumber),
      formatRange(one.transactionsPerSecond),
      ...[one.commitLatencyMs.p50, one.commitLatencyMs.p99, one.commitLatencyMs.max].map(
        formatNumber,
      ),
      ...[one.phaseTwoLatencyMs.p50, one.conflicts, one.errors].map(formatNumber),
    ]),
  };
}

function processTable(measurements: readonly Measurement[]): Table {
  const names = [
    ...new Set(measurements.flatMap(({ processes }) => processes.map(({ name }) => name))),
  ];
  const cell = ({ processes }: Measurement, wanted: string): string => {
    const {
      cpuPercent = null,
      memoryBytes = null,
      leader,
    } = processes.find(({ name }) => name === wanted) ?? {};
    const cpu = cpuPercent === null ? '-' : `${Math.round(cpuPercent)}%`;
    return `${cpu}, ${formatNumber(memoryBytes && Math.round(memoryBytes / 1e6))} MB${leader ? ' (leads)' : ''}`;
  };
  return {
    kind: 'processes',
    header: ['CPU and memory', 'Callers', ...names],
    rows: measurements.map((one) => [
      one.label,
      formatNumber(one.callers),
      ...names.map((name) => cell(one, name)),
    ]),
  };
}

function targetCells(one: Figure): string[] {
  const { target, unit } = one;
  if (target === undefined) return ['', ''];
  const wanted =
    'atLeast' in target
      ? `at least ${withUnit(target.atLeast, unit)}`
      : `at most ${withUnit(target.atMost, unit)}`;
  return [wanted, meets(one, target) ? 'met' : 'missed'];
}

function figureTable(figures: readonly Figure[]): Table {
  return {
    kind: 'figures',
    header: ['Figure', 'Median', 'Range', 'Target', ''],
    rows: figures.map((one) => [
      one.label,
      withUnit(one.median, one.unit),
      formatRange(one),
      ...targetCells(one),
    ]),
  };
}

export function tablesOf({ measurements, figures }: ScenarioResult): Table[] {
  const tables = [loadTable(measurements), processTable(measurements), figureTable(figures)];
  return tables.filter(({ rows }) => rows.length > 0);
}
