import { readFileSync, statSync } from 'node:fs';
import { LineCounter, parseDocument } from 'yaml';
import { errorMessage } from '../../common/error-message.js';

const MAX_FILE_BYTES = 1024 * 1024;

/** Detects the encoding as YAML 1.2 does: by a byte-order mark, or by where the zero bytes are. */
function decode(bytes: Buffer): string {
  const start = bytes.toString('hex', 0, 4);
  if (/^(0000|(fffe|..00)0000)/.test(start)) throw new Error('It is in UTF-32. Save it as UTF-8.');
  if (/^(feff|00)/.test(start)) return new TextDecoder('utf-16le').decode(bytes.swap16());
  return new TextDecoder(/^(fffe|..00)/.test(start) ? 'utf-16le' : 'utf-8').decode(bytes);
}

// YAML takes the bracket of an unquoted [::1]:8191 for the start of a list, so the brackets are
// swapped for private-use characters while it parses.
const hideIpv6 = (text: string): string =>
  text.replace(/\[([\da-f]*:[\w:.%]*)\](?=:\d)/gi, '\uE000$1\uE001');

function finishValue(key: unknown, value: unknown): unknown {
  if (typeof value !== 'string') return value;
  // Bytes that are not UTF-8 do no harm in a comment, but would silently change a path.
  if (value.includes('\uFFFD')) {
    throw new Error(`The value of ${String(key)} is not UTF-8. Save the file as UTF-8.`);
  }
  return value.replaceAll('\uE000', '[').replaceAll('\uE001', ']');
}

function parse(text: string): Record<string, unknown> {
  // Editors and web pages bring in other line ends, no-break spaces and the DOS end-of-file mark.
  const plain = text
    .replace(/\r+\n?/g, '\n')
    .replaceAll('\u00A0', ' ')
    .replaceAll('\u001A', '');
  const lineCounter = new LineCounter();
  // The failsafe schema keeps every value as text, so that the id 010 does not become 10.
  const options = { schema: 'failsafe', prettyErrors: false, lineCounter } as const;
  const document = parseDocument(hideIpv6(plain), options);
  const [problem] = document.errors;
  if (problem !== undefined) {
    const { line } = lineCounter.linePos(problem.pos[0]);
    throw new Error(`Line ${line} is not valid YAML: ${problem.message}.`);
  }
  const values: unknown = document.toJS({ reviver: finishValue }) ?? {};
  if (typeof values !== 'object' || Array.isArray(values)) {
    throw new Error('It must hold one "key: value" a line, such as "id: n1".');
  }
  return values as Record<string, unknown>;
}

/** Reads a YAML file into text values, and lists and maps of them. */
export function readConfigFile(path: string): Record<string, unknown> {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats === undefined) throw new Error('There is no such file. Check the path.');
    if (stats.isDirectory()) throw new Error('It is a folder. Name a YAML file.');
    if (stats.size > MAX_FILE_BYTES) throw new Error('It is over 1 MiB. Check the path.');
    return parse(decode(readFileSync(path)));
  } catch (error) {
    throw new Error(`Cannot read the config file ${path}. ${errorMessage(error)}`, {
      cause: error,
    });
  }
}
