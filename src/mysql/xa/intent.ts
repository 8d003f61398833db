import { refusal } from '../sql/refusal.js';
import { leadingKeyword, parseStatement } from '../sql/statement.js';
import { is, keywordOf, type Nodes, tokenize } from '../sql/tokens.js';

/** What a statement means for local transactions. */
export type Intent =
  | { readonly kind: 'begin' | 'commit' | 'rollback' | 'rollback-to' | 'read' | 'write' }
  /** SET TRANSACTION, with its words in one spelling. */
  | { readonly kind: 'characteristics'; readonly text: string };

const READS = ['SELECT', 'SHOW', 'EXPLAIN', 'DESCRIBE', 'DESC'];
const CONTROL = ['BEGIN', 'START', 'COMMIT', 'ROLLBACK'];

/**
 * Looks no further than it must. Whatever would end a branch and is not recognised here, such as
 * DDL or a COMMIT in a procedure, is refused by the server.
 */
export function intentOf(text: string): Intent {
  const keyword = leadingKeyword(text);
  if (keyword === 'XA') {
    throw refusal('the pool sends the XA statements itself', 'Use a plain pool for your own.');
  }
  if (CONTROL.includes(keyword)) return controlIntent(tokenize(text, true));
  if (keyword === 'SET' && /\b(autocommit|transaction)\b/i.test(text)) {
    return settingIntent(tokenize(text, true));
  }
  return { kind: READS.includes(keyword) && !/;\s*\S/.test(text) ? 'read' : 'write' };
}

function controlIntent(nodes: Nodes): Intent {
  if (is(nodes[0], 'BEGIN') && is(nodes[1], 'NOT')) return { kind: 'write' };
  const { kind } = parseStatement(nodes);
  if (kind === 'begin' || kind === 'rollback-to') return { kind };
  if (nodes.some((node, at) => is(node, 'CHAIN', 'RELEASE') && !is(nodes[at - 1], 'NO'))) {
    throw refusal('CHAIN and RELEASE are not supported', 'Send a plain COMMIT or ROLLBACK.');
  }
  return { kind: kind === 'commit' ? 'commit' : 'rollback' };
}

function settingIntent(nodes: Nodes): Intent {
  if (is(nodes[1], 'TRANSACTION')) {
    return { kind: 'characteristics', text: nodes.map(keywordOf).join(' ') };
  }
  if (parseStatement(nodes).kind === 'set-autocommit') {
    throw refusal('autocommit has no meaning in an XA branch', 'Use beginTransaction().');
  }
  return { kind: 'write' };
}
