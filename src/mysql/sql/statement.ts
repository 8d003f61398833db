import { skip } from './clauses.js';
import { type Insert, parseInsert } from './parse-insert.js';
import {
  type Delete,
  type LockingRead,
  lockingReadRefusal,
  parseDelete,
  parseLockingRead,
  parseUpdate,
  type Update,
} from './parse-selection.js';
import { NotUnderstood, refusal } from './refusal.js';
import { lockingClauseAt } from './text.js';
import { is, keywordOf, nameOf, type Nodes, walk } from './tokens.js';

/** A statement that changes or locks rows. */
export type RowStatement = Insert | Update | Delete | LockingRead;

export type Statement =
  | RowStatement
  /** It changes no table, unless it calls a stored function. */
  | { readonly kind: 'read' | 'set-autocommit' }
  | { readonly kind: 'begin'; readonly takesSnapshot: boolean }
  | { readonly kind: 'commit' | 'rollback' | 'release-savepoint' }
  | { readonly kind: 'savepoint' | 'rollback-to'; readonly name: string };

const WRITES = ['INSERT', 'REPLACE', 'UPDATE', 'DELETE'];
const IRREVERSIBLE = ['CREATE', 'ALTER', 'DROP', 'RENAME', 'GRANT', 'REVOKE', 'LOCK', 'XA'];

/** Says what a statement does. It throws UNSUPPORTED_SQL for anything that it does not know. */
export function parseStatement(nodes: Nodes): Statement {
  const [first, second] = nodes;
  if (first === undefined) return { kind: 'read' };
  if (is(first, ...WRITES)) return parseWrite(nodes);
  if (first.kind === 'group') return parseRead(nodes);

  switch (keywordOf(first)) {
    case 'SELECT':
    case 'WITH':
    case 'VALUES':
    case 'TABLE':
    case 'DO':
      return parseRead(nodes);
    case 'SHOW':
    case 'USE':
    case 'HELP':
      return { kind: 'read' };
    case 'EXPLAIN':
    case 'DESCRIBE':
    case 'DESC':
      if (is(second, 'ANALYZE')) throw refusal('EXPLAIN ANALYZE runs its statement');
      return { kind: 'read' };
    case 'SET':
      return parseSet(nodes);
    case 'BEGIN':
      if (skip(nodes, 'BEGIN', 'WORK').length > 0) throw refusal('a compound statement can write');
      return { kind: 'begin', takesSnapshot: false };
    case 'START':
      if (!is(second, 'TRANSACTION')) break;
      return { kind: 'begin', takesSnapshot: nodes.some((node) => is(node, 'SNAPSHOT')) };
    case 'COMMIT':
      return { kind: 'commit' };
    case 'ROLLBACK':
      if (!nodes.some((node) => is(node, 'TO'))) return { kind: 'rollback' };
      return { kind: 'rollback-to', name: savepointName(nodes) };
    case 'SAVEPOINT':
      return { kind: 'savepoint', name: savepointName(nodes) };
    case 'RELEASE':
      return { kind: 'release-savepoint' };
    case 'CALL':
      throw refusal("a procedure's writes cannot be seen", 'Send its statements one at a time.');
    case 'LOAD':
      throw refusal('the rows of LOAD DATA cannot be seen', 'Use INSERT with many rows.');
    case 'TRUNCATE':
      throw refusal('TRUNCATE cannot be undone', 'Use DELETE.');
    case 'PREPARE':
    case 'EXECUTE':
      throw refusal('a statement prepared in SQL cannot be seen', "Use mysql2's execute().");
  }
  if (!is(first, ...IRREVERSIBLE)) throw new NotUnderstood('a statement of this kind');
  throw refusal(`${keywordOf(first)} cannot be undone`, 'Run it outside the global transaction.');
}

export function isRowStatement(statement: Statement): statement is RowStatement {
  return ['insert', 'update', 'delete', 'locking-read'].includes(statement.kind);
}

function parseWrite(nodes: Nodes): RowStatement {
  if (nodes.some((node) => is(node, 'RETURNING'))) {
    throw refusal('RETURNING hides how many rows changed', 'Read the rows with a SELECT.');
  }
  if (is(nodes[0], 'UPDATE')) return parseUpdate(nodes);
  return is(nodes[0], 'DELETE') ? parseDelete(nodes) : parseInsert(nodes);
}

function parseRead(nodes: Nodes): Statement {
  walk(nodes, (node, index, list) => {
    if (is(node, 'INTO') && is(list[index + 1], 'OUTFILE', 'DUMPFILE')) {
      throw refusal('a file that the server writes cannot be undone');
    }
    if (node.kind === 'group' && lockingClauseAt(node.nodes) >= 0) throw lockingReadRefusal();
  });
  // After its named queries, WITH may go on to a write.
  const verb = nodes.find((node) => is(node, 'SELECT', ...WRITES));
  if (is(nodes[0], 'WITH') && is(verb, ...WRITES)) {
    throw refusal('WITH before a write is not supported', 'Write the named query as a subquery.');
  }
  return lockingClauseAt(nodes) < 0 ? { kind: 'read' } : parseLockingRead(nodes);
}

function parseSet(nodes: Nodes): Statement {
  if (is(nodes[1], 'STATEMENT', 'PASSWORD', 'DEFAULT')) {
    throw refusal(`SET ${keywordOf(nodes[1])} can write`);
  }
  const setsAutocommit = nodes.some((node) =>
    /^(@@(\w+\.)?)?autocommit$/i.test(node.kind === 'variable' ? node.text : (nameOf(node) ?? '')),
  );
  return setsAutocommit ? { kind: 'set-autocommit' } : parseRead(nodes);
}

/** The server compares savepoint names without regard to case or accents. */
function savepointName(nodes: Nodes): string {
  const name = nameOf(nodes.at(-1));
  if (name === undefined) throw new NotUnderstood("the savepoint's name");
  return name.normalize('NFD').replaceAll(/\p{M}/gu, '').toUpperCase();
}

const LEADING_WORD = /^(?:\s|\/\*(?:[^*]|\*(?!\/))*\*\/|(?:--|#)[^\n]*\n)*(\w+)/;

/** The first word of unparsed SQL, in upper case. */
export function leadingKeyword(text: string): string {
  return LEADING_WORD.exec(text)?.[1]?.toUpperCase() ?? '';
}

export function startsAsWrite(text: string): boolean {
  return WRITES.includes(leadingKeyword(text));
}
