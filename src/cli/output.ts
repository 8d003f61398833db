/** What commands print. */
import { basename, delimiter, dirname, relative } from 'node:path';
import { printable, printableJson } from '../common/printable.js';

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

/** Aligns cells in columns. A null cell is one whose value is not known. */
export function table(rows: readonly (readonly (string | number | null)[])[], indent = ''): string {
  const cells = rows.map((row) => row.map((cell) => oneLine(String(cell ?? '-'))));
  const widths = cells[0]?.map((_, column) =>
    Math.max(...cells.map((row) => row[column]?.length ?? 0)),
  );
  return cells
    .map((row) => indent + row.map((cell, column) => cell.padEnd(widths?.[column] ?? 0)).join('  '))
    .map((line) => line.trimEnd())
    .join('\n');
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
