import { is, isSubquery, type Node, type Nodes, SET_OPERATORS } from './tokens.js';

/** SQL text with the values of its placeholders. */
export interface Sql {
  readonly text: string;
  readonly values: readonly unknown[];
}

/** A string is SQL that we wrote. Names and values pass through the functions below first. */
export type SqlPart = Sql | string;

export function join(parts: readonly SqlPart[], separator = ' '): Sql {
  const texts = parts.map((part) => (typeof part === 'string' ? part : part.text));
  return {
    text: texts.join(separator),
    values: parts.flatMap((part) => (typeof part === 'string' ? [] : part.values)),
  };
}

export function sql(strings: TemplateStringsArray, ...parts: readonly SqlPart[]): Sql {
  return join(
    strings.flatMap((text, index) => [text, parts[index] ?? '']),
    '',
  );
}

/**
 * MySQL keeps the types that a prepared statement was first given, and converts later values to
 * them. Many statements share one query of ours, so each mix of types gets a text of its own.
 */
export function withTypeMarks(query: Sql): Sql {
  if (query.values.length === 0) return query;
  return {
    text: `/* ${query.values.map(typeMark).join('')} */ ${query.text}`,
    values: query.values,
  };
}

function typeMark(value: unknown): string {
  if (value instanceof Date) return 'D';
  if (Buffer.isBuffer(value)) return 'B';
  // These are all sent as text, or with no type.
  if (value === null || typeof value === 'bigint') return 's';
  return (typeof value).charAt(0);
}

export function quoteName(...parts: readonly string[]): string {
  return parts.map((part) => `\`${part.replaceAll('`', '``')}\``).join('.');
}

type Replacer = (node: Node) => SqlPart | undefined;

/** The caller's own text for a run of nodes, apart from those that `replace` gives other text. */
export function excerpt(source: Sql, nodes: Nodes, replace?: Replacer): Sql {
  const [first, last] = [nodes[0], nodes.at(-1)];
  if (first === undefined || last === undefined) return { text: '', values: [] };
  const parts: SqlPart[] = [];
  let copiedTo = first.start;
  const visit = (node: Node): void => {
    const own =
      node.kind === 'placeholder' ? { text: '?', values: [source.values[node.index]] } : undefined;
    const replacement = replace?.(node) ?? own;
    if (replacement !== undefined) {
      parts.push(source.text.slice(copiedTo, node.start), replacement);
      copiedTo = node.end;
    } else if (node.kind === 'group') {
      node.nodes.forEach(visit);
    }
  };
  nodes.forEach(visit);
  parts.push(source.text.slice(copiedTo, last.end));
  return join(parts, '');
}

/** The whole statement, with some of its nodes replaced. */
export function rewrite(source: Sql, nodes: Nodes, replace: Replacer): Sql {
  return sql`${source.text.slice(0, nodes[0]?.start)}${excerpt(source, nodes, replace)}`;
}

/**
 * Part of a write, for use in a SELECT. In a write a subquery reads the newest rows; in a SELECT
 * it would read the transaction's snapshot, unless it is told to lock.
 */
export function excerptReadingNewest(source: Sql, nodes: Nodes): Sql {
  return excerpt(source, nodes, (node) =>
    node.kind === 'group' && isSubquery(node)
      ? sql`(${lockingQuery(source, node.nodes)})`
      : undefined,
  );
}

/** A query that reads the newest rows. A locking clause covers one SELECT, so each gets its own. */
export function lockingQuery(source: Sql, nodes: Nodes): Sql {
  const plain = (part: Nodes): Sql => excerptReadingNewest(source, part);
  const lock = (part: Nodes): Sql =>
    part.some((node) => is(node, 'SELECT')) && lockingClauseAt(part) < 0
      ? sql`${plain(part)} LOCK IN SHARE MODE`
      : plain(part);
  if (!nodes.some((node) => is(node, ...SET_OPERATORS))) return lock(nodes);

  const parts: Sql[] = [];
  for (let at = 0; at < nodes.length;) {
    const isSelect = is(nodes[at], 'SELECT');
    const stops = isSelect ? [...SET_OPERATORS, 'ORDER', 'LIMIT'] : ['SELECT'];
    const next = nodes.findIndex((node, index) => index > at && is(node, ...stops));
    const part = nodes.slice(at, next < 0 ? undefined : next);
    parts.push(isSelect ? sql`(${lock(part)})` : plain(part));
    at += part.length;
  }
  return join(parts);
}

/** Where FOR UPDATE, FOR SHARE or LOCK IN SHARE MODE starts, or -1. */
export function lockingClauseAt(nodes: Nodes): number {
  return nodes.findIndex(
    (node, index) =>
      (is(node, 'FOR') && is(nodes[index + 1], 'UPDATE', 'SHARE')) ||
      (is(node, 'LOCK') && is(nodes[index + 1], 'IN')),
  );
}
