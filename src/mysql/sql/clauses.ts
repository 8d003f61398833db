import { NotUnderstood } from './refusal.js';
import { dottedName, is, keywordOf, type Nodes, split } from './tokens.js';

/**
 * Cuts a statement at the given keywords, which must come in that order. Each clause starts with
 * its keyword, and is empty if the statement has none. `head` is what comes before them all.
 */
export function clauses<Keyword extends string>(
  nodes: Nodes,
  keywords: readonly Keyword[],
): Record<Keyword | 'head', Nodes> {
  const found = Object.fromEntries(['head', ...keywords].map((name) => [name, [] as Nodes]));
  let current = -1;
  let start = 0;
  const close = (end: number): void => {
    found[keywords[current] ?? 'head'] = nodes.slice(start, end);
    start = end;
  };
  nodes.forEach((node, index) => {
    const position = keywords.indexOf(keywordOf(node) as Keyword);
    // `USE INDEX FOR ORDER BY` and `CHARACTER SET` start no clause.
    if (position <= current || is(nodes[index - 1], 'FOR', 'CHARACTER', '.')) return;
    close(index);
    current = position;
  });
  close(nodes.length);
  return found as Record<Keyword | 'head', Nodes>;
}

/** The nodes after any leading run of these keywords. */
export function skip(nodes: Nodes, ...keywords: readonly string[]): Nodes {
  const first = nodes.findIndex((node) => !is(node, ...keywords));
  return first < 0 ? [] : nodes.slice(first);
}

export interface Assignment {
  /** The schema and table before the column's name, as far as they are given. */
  readonly qualifier: readonly string[];
  readonly column: string;
  readonly value: Nodes;
}

export function parseAssignments(nodes: Nodes): Assignment[] {
  return split(nodes).map((part) => {
    const equals = part.findIndex((node) => is(node, '=', ':='));
    const qualifier = dottedName(part.slice(0, Math.max(equals, 0)));
    const column = qualifier.pop();
    if (column === undefined) throw new NotUnderstood('an assignment');
    return { qualifier, column, value: part.slice(equals + 1) };
  });
}
