/** Draws a chart as an SVG that needs no script, font or style sheet. */
import type { Chart } from '../results.js';
import { escape } from './markup.js';
import { formatNumber, formatRange } from './tables.js';

const WIDTH = 720;
const TOP = 64;
const PLOT_HEIGHT = 240;
const BAR_PITCH = 32;
/** Told apart with any kind of colour vision. */
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7'] as const;
const [INK, FAINT_INK, GRID] = ['#1f2328', '#59636e', '#dfe3e8'];

interface Axis {
  readonly ticks: readonly number[];
  /** From 0 at the first tick to 1 at the last. */
  share(value: number): number;
}

function linearAxis(values: readonly number[]): Axis {
  const highest = Math.max(...values.filter(Number.isFinite), 0) || 1;
  const magnitude = 10 ** Math.floor(Math.log10(highest / 5));
  const step = magnitude * ([1, 2, 5].find((factor) => 6 * factor * magnitude >= highest) ?? 10);
  const steps = Math.ceil(highest / step);
  return {
    ticks: Array.from({ length: steps + 1 }, (_, n) => n * step),
    share: (value) => value / (steps * step),
  };
}

function logarithmicAxis(values: readonly number[]): Axis {
  const exponents = values.filter((value) => value > 0).map(Math.log10);
  const low = Math.floor(Math.min(...exponents, 0));
  const high = Math.max(Math.ceil(Math.max(...exponents, 0)), low + 1);
  return {
    ticks: Array.from({ length: high - low + 1 }, (_, n) => 10 ** (low + n)),
    share: (value) => (Math.log10(value) - low) / (high - low),
  };
}

const at = (position: number): string => position.toFixed(1);

function text(
  x: number,
  y: number,
  words: string,
  anchor = 'start',
  colour: string = FAINT_INK,
): string {
  return `<text x="${at(x)}" y="${at(y)}" text-anchor="${anchor}" fill="${colour}">${escape(words)}</text>`;
}

function line(x1: number, y1: number, x2: number, y2: number, colour: string): string {
  return `<path d="M${at(x1)} ${at(y1)}L${at(x2)} ${at(y2)}" stroke="${colour}"/>`;
}

interface Drawing {
  readonly height: number;
  readonly parts: readonly string[];
}

function drawBars({ bars }: Chart & { kind: 'bars' }): Drawing {
  const [left, right, bottom] = [190, WIDTH - 70, TOP + bars.length * BAR_PITCH];
  const axis = linearAxis(bars.map(({ max }) => max));
  const x = (value: number): number => left + axis.share(value) * (right - left);
  const grid = axis.ticks.flatMap((tick) => [
    line(x(tick), TOP, x(tick), bottom, GRID),
    text(x(tick), bottom + 18, formatNumber(tick), 'middle'),
  ]);
  const marks = bars.flatMap(({ label, median, min, max }, row) => {
    const y = TOP + (row + 0.5) * BAR_PITCH;
    return [
      text(left - 10, y + 4, label, 'end', INK),
      `<rect x="${left}" y="${y - 10}" width="${at(x(median) - left)}" height="20" fill="#7db9de"/>`,
      line(x(min), y, x(max), y, INK),
      ...[min, max].map((end) => line(x(end), y - 4, x(end), y + 4, INK)),
      text(x(max) + 8, y + 4, formatNumber(median), 'start', INK),
    ];
  });
  return { height: bottom + 34, parts: [...grid, ...marks] };
}

/** The x values grow by factors, so they stand evenly spaced. */
function drawLines({ series, logarithmic, xLabel }: Chart & { kind: 'lines' }): Drawing {
  const [left, right, bottom] = [84, WIDTH - 24, TOP + PLOT_HEIGHT];
  const all = series.flatMap(({ points }) => points);
  const columns = [...new Set(all.map((point) => point.x))].sort((a, b) => a - b);
  const axis = (logarithmic ? logarithmicAxis : linearAxis)(
    all.flatMap(({ min, max }) => [min, max]),
  );
  const x = (value: number): number =>
    left + ((columns.indexOf(value) + 0.5) / columns.length) * (right - left);
  const y = (value: number): number => bottom - axis.share(value) * PLOT_HEIGHT;
  const frame = [
    ...axis.ticks.flatMap((tick) => [
      line(left, y(tick), right, y(tick), GRID),
      text(left - 8, y(tick) + 4, formatNumber(tick), 'end'),
    ]),
    ...columns.map((column) => text(x(column), bottom + 18, formatNumber(column), 'middle')),
    text((left + right) / 2, bottom + 38, xLabel, 'middle'),
  ];
  const marks = series.flatMap(({ label, points }, position) => {
    const colour = COLOURS[position % COLOURS.length] ?? INK;
    const drawn = points
      .filter(({ median }) => Number.isFinite(y(median)))
      .sort((a, b) => a.x - b.x);
    const path = drawn.map((point) => `${at(x(point.x))},${at(y(point.median))}`).join(' ');
    const [keyX, keyY] = [left + (position % 3) * 210, bottom + 62 + Math.floor(position / 3) * 20];
    return [
      `<polyline points="${path}" fill="none" stroke="${colour}" stroke-width="2"/>`,
      ...drawn.flatMap((point) => [
        line(x(point.x), y(point.min), x(point.x), y(point.max), colour),
        `<circle cx="${at(x(point.x))}" cy="${at(y(point.median))}" r="4" fill="${colour}">` +
          `<title>${escape(`${label}: ${formatNumber(point.median)} ${formatRange(point)}`)}</title></circle>`,
      ]),
      `<circle cx="${keyX}" cy="${keyY - 4}" r="4" fill="${colour}"/>`,
      text(keyX + 10, keyY, label, 'start', INK),
    ];
  });
  return { height: bottom + 58 + Math.ceil(series.length / 3) * 20, parts: [...frame, ...marks] };
}

export function chartSvg(chart: Chart): string {
  const { height, parts } = chart.kind === 'bars' ? drawBars(chart) : drawLines(chart);
  const marks = chart.kind === 'bars' ? chart.bars : chart.series.flatMap(({ points }) => points);
  const ranged = marks.some(({ min, max }) => min < max);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" ` +
      `role="img" aria-label="${escape(chart.title)}" font-family="system-ui, sans-serif" font-size="13">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<g font-size="16" font-weight="600">${text(16, 26, chart.title, 'start', INK)}</g>`,
    text(16, 45, ranged ? `${chart.unit}: median and range` : chart.unit),
    ...parts,
    '</svg>\n',
  ].join('\n');
}
