/** What commands print. */
import { basename, delimiter, dirname, relative } from 'node:path';
import { eastAsianWidth } from 'get-east-asian-width';
import { printable, printableJson } from '../common/printable.js';

/** A wider cell pushes its own row out of line, and leaves the others readable. */
const MAX_COLUMN_WIDTH = 80;

export function print(text = ''): void {
  console.log(printable(text));
}

export function printJson(value: unknown): void {
  console.log(printableJson(JSON.stringify(value)));
}

/** As `printable`, for text that must not pass for a line of ours. */
export function oneLine(text: string): string {
  return printable(text).replaceAll('\n', '\\n');
}

/** The columns that text takes in a terminal: two for a Chinese character, none for an accent. */
function widthOf(text: string): number {
  let width = 0;
  for (const one of text.replace(/\p{Mn}/gu, '')) width += eastAsianWidth(one.codePointAt(0) ?? 0);
  return width;
}

/** Aligns cells in columns. A null cell is one whose value is not known. */
export function table(rows: readonly (readonly (string | number | null)[])[], indent = ''): string {
  const cells = rows.map((row) => row.map((cell) => oneLine(String(cell ?? '-'))));
  const widths = cells[0]?.map((_, column) =>
    Math.max(
      0,
      ...cells
        .map((row) => widthOf(row[column] ?? ''))
        .filter((width) => width <= MAX_COLUMN_WIDTH),
    ),
  );
  const pad = (cell: string, column: number): string =>
    cell + ' '.repeat(Math.max(0, (widths?.[column] ?? 0) - widthOf(cell)));
  return cells.map((row) => (indent + row.map(pad).join('  ')).trimEnd()).join('\n');
}

/** A path as the user's shell needs it. npm runs scripts in another folder than the user's. */
export function shellPath(path: string): string {
  const fromUser = relative(process.env.INIT_CWD ?? '.', path);
  const text = fromUser.startsWith('..') ? path : fromUser;
  if (/^[\w./:@+-]+$/.test(text)) return text;
  return process.platform === 'win32' ? `"${text}"` : `'${text.replaceAll("'", "'\\''")}'`;
}

/** How the user can run this program again, judging by how it was started. */
export function programName(): string {
  const { npm_command: npmCommand, PATH: searchPath = '' } = process.env;
  const script = process.argv[1] ?? '';
  if (basename(script) === 'quorate') {
    if (npmCommand !== undefined) return 'npx quorate';
    if (searchPath.split(delimiter).includes(dirname(script))) return 'quorate';
  }
  return `node ${shellPath(script)}`;
}
