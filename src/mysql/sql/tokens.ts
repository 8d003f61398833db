import { NotUnderstood, refusal } from './refusal.js';

interface Span {
  readonly start: number;
  readonly end: number;
}

interface Token extends Span {
  /** `quoted` is in double quotes: a name under ANSI_QUOTES, and otherwise a string. */
  readonly kind: 'word' | 'name' | 'quoted' | 'string' | 'number' | 'variable' | 'symbol';
  readonly text: string;
  /** The text in upper case for words and symbols, and empty for the rest. FETCH counts as LIMIT. */
  readonly keyword: string;
}

interface Placeholder extends Span {
  readonly kind: 'placeholder';
  readonly index: number;
}

/** A pair of parentheses and what is between them. */
interface Group extends Span {
  readonly kind: 'group';
  readonly nodes: Nodes;
}

export type Node = Token | Placeholder | Group;
export type Nodes = readonly Node[];

const MAX_DEPTH = 200;
const SPACE = /[ \t\n\r\f\v]+|#[^\n]*|--(?![!-~\u0080-\uffff])[^\n]*/y;
const NUMBER = /(?:\d+\.\d*|\.\d+)(?:e[+-]?\d+)?|\d+e[+-]?\d+|\d+(?![\w$\u0080-\uffff])/iy;
const WORD = /[\w$\u0080-\uffff]+/y;
const VARIABLE = /@@?[\w$.\u0080-\uffff]*/y;
/** MariaDB's other spellings of LIMIT. On MySQL, `offset` can be a column. */
const ROW_LIMIT = /FETCH|OFFSET(?=\s*(?:\d+|\?)\s*ROWS?\b)/iy;
const QUOTE_KINDS = { "'": 'string', '"': 'quoted', '`': 'name' } as const;

/** Splits one statement into tokens as the server does, nesting them by parentheses. */
export function tokenize(text: string, backslashEscapes: boolean): Nodes {
  const open: { start: number; outer: Node[] }[] = [];
  let nodes: Node[] = [];
  let placeholders = 0;
  let finished = false;

  for (let start = skipSpace(text, 0), end; start < text.length; start = skipSpace(text, end)) {
    const first = text[start];
    end = start + 1;
    if (first === ';') {
      finished = true;
    } else if (finished) {
      throw refusal('the text holds several statements', 'Send them one at a time.');
    } else if (first === '(') {
      if (open.push({ start, outer: nodes }) > MAX_DEPTH)
        throw new NotUnderstood('nesting this deep');
      nodes = [];
    } else if (first === ')') {
      const group = open.pop();
      if (group === undefined) throw new NotUnderstood('an unmatched parenthesis');
      group.outer.push({ kind: 'group', nodes, start: group.start, end });
      nodes = group.outer;
    } else if (first === '[') {
      // Under MariaDB's sql_mode = MSSQL it quotes a name, and otherwise it is an error.
      throw new NotUnderstood('a square bracket');
    } else if (first === '?') {
      nodes.push({ kind: 'placeholder', index: placeholders++, start, end });
    } else {
      const token = readToken(text, start, backslashEscapes, nodes.at(-1));
      nodes.push(token);
      end = token.end;
    }
  }
  if (open.length > 0) throw new NotUnderstood('an unmatched parenthesis');
  return nodes;
}

function skipSpace(text: string, start: number): number {
  for (;;) {
    if (text.startsWith('/*', start)) {
      if (text[start + 2] === '!' || text.startsWith('M!', start + 2)) {
        throw refusal('the server runs the text of a /*! comment', 'Write it as plain SQL.');
      }
      const close = text.indexOf('*/', start + 2);
      if (close < 0) throw new NotUnderstood('an unclosed comment');
      start = close + 2;
    } else {
      const end = matchEnd(SPACE, text, start);
      if (end === undefined) return start;
      start = end;
    }
  }
}

function readToken(text: string, start: number, escapes: boolean, previous?: Node): Token {
  const token = (kind: Token['kind'], end: number): Token => {
    const spelling = text.slice(start, end);
    const keyword = kind === 'word' || kind === 'symbol' ? spelling.toUpperCase() : '';
    return { kind, text: spelling, keyword, start, end };
  };
  const first = text.charAt(start);
  const touchesPrevious = previous?.end === start;

  if (isQuote(first)) return token(QUOTE_KINDS[first], quoteEnd(text, start, escapes));
  if (first === '@') {
    const quoted = isQuote(text.charAt(start + 1));
    const end = quoted ? quoteEnd(text, start + 1, escapes) : matchEnd(VARIABLE, text, start);
    return token('variable', end ?? start + 1);
  }
  const wordEnd = matchEnd(WORD, text, start);
  // After a dot even a reserved word or a run of digits is a name.
  if (wordEnd !== undefined && touchesPrevious && is(previous, '.')) return token('name', wordEnd);
  const qualifies = first === '.' && touchesPrevious && nameOf(previous) !== undefined;
  const numberEnd = qualifies ? undefined : matchEnd(NUMBER, text, start);
  if (numberEnd !== undefined) return token('number', numberEnd);
  if (wordEnd !== undefined) {
    const word = token('word', wordEnd);
    return matchEnd(ROW_LIMIT, text, start) === wordEnd ? { ...word, keyword: 'LIMIT' } : word;
  }
  return token('symbol', start + (text.startsWith(':=', start) ? 2 : 1));
}

function isQuote(character: string): character is keyof typeof QUOTE_KINDS {
  return character === "'" || character === '"' || character === '`';
}

function quoteEnd(text: string, start: number, escapes: boolean): number {
  const quote = text[start];
  for (let at = start + 1; at < text.length; at++) {
    if (text[at] === quote) {
      if (text[++at] !== quote) return at;
    } else if (text[at] === '\\' && escapes && quote !== '`') {
      if (text[++at] === '"' && quote === '"') {
        throw refusal(
          'where text with \\" in double quotes ends depends on sql_mode',
          'Put it in single quotes, or pass it as a value.',
        );
      }
    }
  }
  throw new NotUnderstood('an unclosed quote');
}

function matchEnd(pattern: RegExp, text: string, start: number): number | undefined {
  pattern.lastIndex = start;
  return pattern.test(text) ? pattern.lastIndex : undefined;
}

export function keywordOf(node: Node | undefined): string {
  return node !== undefined && 'keyword' in node ? node.keyword : '';
}

/** Whether the node is one of these words or symbols. */
export function is(node: Node | undefined, ...keywords: readonly string[]): boolean {
  return keywords.includes(keywordOf(node));
}

/** The identifier that the node spells, if it can be one. */
export function nameOf(node: Node | undefined): string | undefined {
  if (node?.kind !== 'word' && node?.kind !== 'name' && node?.kind !== 'quoted') return undefined;
  const first = node.text.charAt(0);
  return isQuote(first) ? node.text.slice(1, -1).replaceAll(first + first, first) : node.text;
}

/** Splits at each separator that is outside all parentheses. */
export function split(nodes: Nodes, separator = ','): Nodes[] {
  if (nodes.length === 0) return [];
  const parts: Nodes[] = [];
  let part: Node[] = [];
  for (const node of nodes) {
    if (keywordOf(node) === separator) {
      parts.push(part);
      part = [];
    } else {
      part.push(node);
    }
  }
  return [...parts, part];
}

/** The parts of a dotted name such as `shop.orders.id`. */
export function dottedName(nodes: Nodes): string[] {
  return split(nodes, '.').map((part) => {
    const name = part.length === 1 ? nameOf(part[0]) : undefined;
    if (name === undefined) throw new NotUnderstood('a name');
    return name;
  });
}

/** Calls `visit` for every node at any depth, with the list that it is in. */
export function walk(nodes: Nodes, visit: (node: Node, index: number, list: Nodes) => void): void {
  nodes.forEach((node, index) => {
    visit(node, index, nodes);
    if (node.kind === 'group') walk(node.nodes, visit);
  });
}

export function isSubquery(node: Node | undefined): boolean {
  if (node?.kind !== 'group') return false;
  const [first, second] = node.nodes;
  if (is(first, 'SELECT', 'WITH', 'TABLE')) return true;
  return isSubquery(first) && (second === undefined || is(second, ...SET_OPERATORS));
}

export const SET_OPERATORS = ['UNION', 'EXCEPT', 'INTERSECT'];
