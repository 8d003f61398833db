import { LineCounter, parseDocument, type YAMLError } from 'yaml';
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

/** The parser's words for two common slips are for programmers. */
function explain({ code, message }: YAMLError): string {
  if (code === 'MULTIPLE_DOCS') return 'A second document starts here. Remove the "---"';
  return message.startsWith('Implicit')
    ? 'Write "key: value", with a space after the colon'
    : message;
}

function parse(text: string): Record<string, unknown> {
  const lineCounter = new LineCounter();
  // The failsafe schema keeps every value as text, so that the id 010 does not become 10.
  // Templates write null or ~ for what is not set, which must not become the name of a folder.
  const document = parseDocument(hideIpv6(text), {
    schema: 'failsafe',
    customTags: ['null'],
    prettyErrors: false,
    lineCounter,
  });
  const [problem] = document.errors;
  if (problem !== undefined) {
    const { line } = lineCounter.linePos(problem.pos[0]);
    throw new Error(`Line ${line} is not valid YAML: ${explain(problem)}.`);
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
