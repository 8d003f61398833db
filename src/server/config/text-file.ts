/** Reads files that people write, in whatever way their editor saved them. */
import { readFileSync, statSync } from 'node:fs';

const MAX_FILE_BYTES = 1024 * 1024;

/** Detects the encoding as YAML 1.2 does: by a byte-order mark, or by where the zero bytes are. */
function decode(bytes: Buffer): string {
  const start = bytes.toString('hex', 0, 4);
  if (/^(0000|(fffe|..00)0000)/.test(start)) throw new Error('It is in UTF-32. Save it as UTF-8.');
  if (/^(feff|00)/.test(start)) return new TextDecoder('utf-16le').decode(bytes.swap16());
  return new TextDecoder(/^(fffe|..00)/.test(start) ? 'utf-16le' : 'utf-8').decode(bytes);
}

export function readTextFile(path: string): string {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats === undefined) throw new Error('There is no such file. Check the path.');
  if (stats.isDirectory()) throw new Error('It is a folder. Name a file.');
  if (stats.size > MAX_FILE_BYTES) throw new Error('It is over 1 MiB. Check the path.');
  // Editors and web pages bring in other line ends, no-break spaces and the DOS end-of-file mark.
  return decode(readFileSync(path))
    .replace(/\r+\n?/g, '\n')
    .replaceAll('\u00A0', ' ')
    .replaceAll('\u001A', '');
}
