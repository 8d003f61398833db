import { type Assignment, parseAssignments, skip } from './clauses.js';
import { NotUnderstood } from './refusal.js';
import type { TableName } from './table-references.js';
import { dottedName, is, isSubquery, nameOf, type Nodes, split } from './tokens.js';

export interface Insert {
  readonly kind: 'insert';
  readonly table: TableName;
  /** Undefined when the rows hold every visible column. */
  readonly columns: readonly string[] | undefined;
  readonly input:
    | { readonly kind: 'values'; readonly rows: readonly (readonly Nodes[])[] }
    | { readonly kind: 'select'; readonly query: Nodes };
  readonly onDuplicate: 'fail' | 'ignore' | 'update' | 'replace';
  /** The assignments of ON DUPLICATE KEY UPDATE. */
  readonly updates: readonly Assignment[];
  /** The name that `VALUES (...) AS name` gives the new row. */
  readonly rowAlias: string | undefined;
  /** Everything after the table and its columns. */
  readonly expressions: Nodes;
}

/** Parses INSERT and REPLACE. */
export function parseInsert(nodes: Nodes): Insert {
  const named = skip(nodes.slice(1), 'LOW_PRIORITY', 'HIGH_PRIORITY', 'DELAYED', 'IGNORE', 'INTO');
  const ignores = nodes.slice(0, -named.length).some((node) => is(node, 'IGNORE'));
  const nameLength = is(named[1], '.') ? 3 : 1;
  const [name, schema] = dottedName(named.slice(0, nameLength)).reverse();
  if (name === undefined) throw new NotUnderstood('the INSERT');

  const listed = named.slice(nameLength + (is(named[nameLength], 'PARTITION') ? 2 : 0));
  const list = listed[0]?.kind === 'group' && !isSubquery(listed[0]) ? listed[0].nodes : undefined;
  const expressions = listed.slice(list === undefined ? 0 : 1);
  const columns = list && split(list).map((column) => dottedName(column).at(-1) ?? '');

  const updateAt = expressions.findIndex(
    (node, at) =>
      is(node, 'ON') && is(expressions[at + 1], 'DUPLICATE') && is(expressions[at + 2], 'KEY'),
  );
  const updates = updateAt < 0 ? [] : parseAssignments(expressions.slice(updateAt + 4));
  const body = updateAt < 0 ? expressions : expressions.slice(0, updateAt);

  let onDuplicate: Insert['onDuplicate'] = ignores ? 'ignore' : 'fail';
  if (updates.length > 0) onDuplicate = 'update';
  if (is(nodes[0], 'REPLACE')) onDuplicate = 'replace';
  const rows = parseRows(body, columns?.length === 0 ? undefined : columns);
  return { kind: 'insert', table: { schema, name }, onDuplicate, updates, expressions, ...rows };
}

function parseRows(
  body: Nodes,
  columns: string[] | undefined,
): Pick<Insert, 'columns' | 'input' | 'rowAlias'> {
  if (is(body[0], 'SELECT', 'WITH') || isSubquery(body[0])) {
    return { columns, input: { kind: 'select', query: body }, rowAlias: undefined };
  }
  const aliasAt = body.findIndex((node) => is(node, 'AS'));
  const rowAlias = aliasAt < 0 ? undefined : nameOf(body[aliasAt + 1]);
  const given = body.slice(1, aliasAt < 0 ? undefined : aliasAt);

  if (is(body[0], 'SET')) {
    const assignments = parseAssignments(given);
    return {
      columns: assignments.map(({ column }) => column),
      input: { kind: 'values', rows: [assignments.map(({ value }) => value)] },
      rowAlias,
    };
  }
  if (!is(body[0], 'VALUES', 'VALUE')) throw new NotUnderstood('the source of the new rows');
  const rows = split(given).map((row) => {
    const [values, extra] = skip(row, 'ROW');
    if (values?.kind !== 'group' || extra !== undefined)
      throw new NotUnderstood('the list of rows');
    return split(values.nodes);
  });
  return { columns, input: { kind: 'values', rows }, rowAlias };
}
