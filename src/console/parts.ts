/** Pieces that several views use. */
import { html, type Child } from './dom.js';

const TONES = new Map([
  ['leader', 'good'],
  ['committed', 'good'],
  ['done', 'good'],
  ['active', 'busy'],
  ['committing', 'busy'],
  ['rolling-back', 'wary'],
  ['candidate', 'wary'],
  ['needs-attention', 'bad'],
  ['unreachable', 'bad'],
  ['failed', 'bad'],
]);

export function badge(state: string | null): Element {
  const name = state ?? 'unknown';
  return html('span', { class: `badge ${TONES.get(name) ?? ''}` }, name.replaceAll('-', ' '));
}

export const code = (text: string): Element => html('code', {}, text);

export const note = (...text: Child[]): Element => html('p', { class: 'quiet' }, ...text);

export function heading(title: string, ...aside: Child[]): Element {
  return html('div', { class: 'heading' }, html('h2', {}, title), html('span', {}, ...aside));
}

export function transactionLink(xid: string): Element {
  return html('a', { href: `#${new URLSearchParams({ xid }).toString()}` }, code(xid));
}

/** A title that starts with `#` is that of a column of numbers. A null cell is not known. */
export function table(titles: readonly string[], rows: readonly (readonly Child[])[]): Element {
  const row = (tag: string, cells: readonly Child[]): Element =>
    html(
      'tr',
      {},
      ...cells.map((cell, column) =>
        html(tag, titles[column]?.startsWith('#') ? { class: 'number' } : {}, cell ?? '–'),
      ),
    );
  const names = titles.map((title) => title.replace(/^#/, ''));
  const head = html('thead', {}, row('th', names));
  const body = html('tbody', {}, ...rows.map((cells) => row('td', cells)));
  return html('div', { class: 'scrolls' }, html('table', {}, head, body));
}
