import { html, show, svg } from './dom.js';
import type { Interval } from './history.js';
import { heading } from './parts.js';

const SHORTEST_SPAN_MS = 30_000;
/** The drawing is stretched to fit, and these are its own units. */
const SIZE = 1000;

export interface Chart {
  readonly id: string;
  readonly title: string;
  readonly format: (value: number) => string;
  readonly lines: Partial<Record<Exclude<keyof Interval, 'atMs'>, string>>;
}

/** The next of 1, 2, 4, 6, 8, 10, 20 and so on, whose halves are round too. */
function roundUp(value: number): number {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

export function drawChart({ id, title, format, lines }: Chart, history: readonly Interval[]): void {
  const figures = Object.keys(lines) as (keyof Chart['lines'])[];
  const latest = history.at(-1);
  const endMs = latest?.atMs ?? 0;
  const spanMs = Math.max(SHORTEST_SPAN_MS, endMs - (history[0]?.atMs ?? 0));
  const top = roundUp(Math.max(1, ...history.flatMap((at) => figures.map((f) => at[f] ?? 0))));

  const paths = figures.map((figure, line) => {
    const steps = history.map(({ atMs, [figure]: value }, position) => {
      if (value === undefined) return '';
      const x = SIZE * (1 - (endMs - atMs) / spanMs);
      const point = `${x.toFixed(1)} ${(SIZE * (1 - value / top)).toFixed(1)}`;
      // A line of no length shows a lone value as a dot.
      return history[position - 1]?.[figure] === undefined ? `M${point}h0` : `L${point}`;
    });
    return svg('path', { class: `line-${line}`, d: steps.join('') });
  });
  const legend = figures.map((figure, line) => {
    const value = latest?.[figure];
    const reading = html('b', {}, value === undefined ? '–' : format(value));
    return html('span', { class: `line-${line}` }, lines[figure], ' ', reading);
  });
  const labels = (name: string, ...texts: string[]): Element =>
    html('div', { class: name }, ...texts.map((text) => html('span', {}, text)));
  const frame = { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: 'none', role: 'img' };
  const grid = [0, SIZE / 2, SIZE].map((y) => `M0 ${y}h${SIZE}`).join('');

  show(
    id,
    heading(title),
    html('div', { class: 'legend' }, ...legend),
    html(
      'div',
      { class: 'chart' },
      labels('values', format(top), format(top / 2), '0'),
      svg('svg', { ...frame, 'aria-label': title }, svg('path', { d: grid }), ...paths.reverse()),
      labels('times', `${Math.round(spanMs / 1000)} s ago`, 'now'),
    ),
  );
}
