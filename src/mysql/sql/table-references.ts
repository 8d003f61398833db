import sqlParser from 'node-sql-parser/build/mysql.js';
import { getOrAdd } from '../../common/get-or-add.js';
import { NotUnderstood } from './refusal.js';
import { quoteName } from './text.js';
import { is, isSubquery, keywordOf, nameOf, type Nodes } from './tokens.js';

export interface TableName {
  /** Undefined for the connection's current database. */
  readonly schema: string | undefined;
  readonly name: string;
}

export interface TableReference extends TableName {
  readonly alias: string | undefined;
}

interface ParsedReference {
  readonly db?: string | null;
  readonly table?: string;
  readonly as?: string | null;
}

const JOIN_WORDS = ['JOIN', 'STRAIGHT_JOIN'];
const JOIN_KINDS = ['INNER', 'CROSS', 'LEFT', 'RIGHT', 'OUTER', 'NATURAL'];
const MAX_CACHED_SHAPES = 1000;

const parser = new sqlParser.Parser();
const shapes = new Map<string, readonly ParsedReference[]>();

/** The stored tables in a FROM list. Derived tables are left out. */
export function parseTableReferences(nodes: Nodes): TableReference[] {
  const names = new Map<string | null | undefined, string>();
  const shape = shapeOf(nodes, names).join(' ');
  if (shapes.size >= MAX_CACHED_SHAPES) shapes.clear();
  return getOrAdd(shapes, shape, () => parseShape(shape)).flatMap(({ db, table, as }) => {
    const name = names.get(table);
    return name === undefined ? [] : [{ schema: names.get(db), name, alias: names.get(as) }];
  });
}

/** How a statement's columns refer to this table. */
export function qualifierOf({ schema, name, alias }: TableReference): string {
  return alias === undefined && schema !== undefined
    ? quoteName(schema, name)
    : quoteName(alias ?? name);
}

/**
 * The parser is slow, and rejects much valid MySQL. So it is given only the list's shape: names
 * become numbers, and conditions, hints and subqueries are dropped.
 */
function shapeOf(nodes: Nodes, names: Map<unknown, string>): string[] {
  const shape: string[] = [];
  let skipping: 'nothing' | 'condition' | 'to next group' = 'nothing';
  for (const [index, node] of nodes.entries()) {
    const name = nameOf(node);
    const beforeGroup = nodes[index + 1]?.kind === 'group';
    if (skipping === 'to next group') {
      if (node.kind === 'group') skipping = 'nothing';
    } else if (is(node, ',', ...JOIN_WORDS)) {
      shape.push(is(node, ',') ? ',' : 'JOIN');
      skipping = 'nothing';
    } else if (skipping === 'condition' || is(node, 'LATERAL', ...JOIN_KINDS)) {
      continue;
    } else if (is(node, 'ON', 'USING')) {
      skipping = 'condition';
    } else if (is(node, 'PARTITION', 'USE', 'FORCE', 'IGNORE')) {
      skipping = 'to next group';
    } else if (is(node, '.', 'AS')) {
      shape.push(keywordOf(node));
    } else if (is(node, 'DUAL') || isSubquery(node) || (is(node, 'JSON_TABLE') && beforeGroup)) {
      shape.push('derived');
    } else if (node.kind === 'group') {
      // Otherwise it holds a table function's arguments or a derived table's column names.
      if (shape.length === 0 || ['JOIN', ','].includes(shape.at(-1) ?? '')) {
        shape.push(...shapeOf(node.nodes, names));
      }
    } else if (name !== undefined) {
      shape.push(`n${names.size}`);
      names.set(`n${names.size}`, name);
    } else {
      throw new NotUnderstood('the list of tables');
    }
  }
  return shape;
}

function parseShape(shape: string): readonly ParsedReference[] {
  try {
    return (parser.astify(`SELECT 1 FROM ${shape}`) as { from: ParsedReference[] }).from;
  } catch {
    throw new NotUnderstood('the list of tables');
  }
}
