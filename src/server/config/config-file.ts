import { LineCounter, parseDocument } from 'yaml';
import { errorMessage } from '../../common/error-message.js';
import { readTextFile } from './text-file.js';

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
  const lineCounter = new LineCounter();
  // The failsafe schema keeps every value as text, so that the id 010 does not become 10.
  const options = { schema: 'failsafe', prettyErrors: false, lineCounter } as const;
  const document = parseDocument(hideIpv6(text), options);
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
    return parse(readTextFile(path));
  } catch (error) {
    throw new Error(`Cannot read the config file ${path}. ${errorMessage(error)}`, {
      cause: error,
    });
  }
}
