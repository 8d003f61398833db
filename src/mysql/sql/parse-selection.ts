import { type Assignment, clauses, parseAssignments, skip } from './clauses.js';
import { NotUnderstood, refusal } from './refusal.js';
import { parseTableReferences, type TableReference } from './table-references.js';
import { lockingClauseAt } from './text.js';
import { dottedName, is, type Nodes, SET_OPERATORS, split } from './tokens.js';

/** The clauses that pick a statement's rows. `order` and `limit` include their keywords. */
interface Selection {
  readonly from: Nodes;
  readonly tables: readonly TableReference[];
  readonly where: Nodes;
  readonly order: Nodes;
  readonly limit: Nodes;
}

interface Change extends Selection {
  /** Everything before WHERE. */
  readonly head: Nodes;
  /** It reads more than one table in its FROM list. */
  readonly joins: boolean;
}

export interface Update extends Change {
  readonly kind: 'update';
  readonly assignments: readonly Assignment[];
}

export interface Delete extends Change {
  readonly kind: 'delete';
  /** The dotted names of the tables to delete from. Empty in the single-table form. */
  readonly targets: readonly (readonly string[])[];
}

export interface LockingRead extends Selection {
  readonly kind: 'locking-read';
  /** From after SELECT up to INTO or FROM. */
  readonly columns: Nodes;
  /** It has DISTINCT, GROUP BY, HAVING or WINDOW. */
  readonly groups: boolean;
  readonly lock: Nodes;
  /** What it does about a row that someone else has locked. */
  readonly onLocked: 'wait' | 'fail' | 'skip';
}

export function parseUpdate(nodes: Nodes): Update {
  const { head, ...filter } = splitFilter(nodes);
  const parts = clauses(skip(head.slice(1), 'LOW_PRIORITY', 'IGNORE'), ['SET']);
  const assignments = parseAssignments(parts.SET.slice(1));
  if (assignments.length === 0) throw new NotUnderstood('the UPDATE');
  return { kind: 'update', head, assignments, ...parseFrom(parts.head), ...filter };
}

export function parseDelete(nodes: Nodes): Delete {
  const { head, ...filter } = splitFilter(nodes);
  const named = skip(head.slice(1), 'LOW_PRIORITY', 'QUICK', 'IGNORE');
  const parts = clauses(named, is(named[0], 'FROM') ? ['FROM', 'USING'] : ['FROM']);
  const using = is(named[0], 'FROM') ? parts.USING : [];
  const [targetList, from] =
    using.length > 0 ? [parts.FROM.slice(1), using.slice(1)] : [parts.head, parts.FROM.slice(1)];
  const targets = split(targetList).map((target) =>
    dottedName(is(target.at(-1), '*') ? target.slice(0, -2) : target),
  );
  return { kind: 'delete', head, targets, ...parseFrom(from), ...filter };
}

export function parseLockingRead(nodes: Nodes): LockingRead {
  if (!is(nodes[0], 'SELECT') || nodes.some((node) => is(node, ...SET_OPERATORS))) {
    throw lockingReadRefusal();
  }
  const lockAt = lockingClauseAt(nodes);
  const keywords = ['FROM', 'WHERE', 'GROUP', 'HAVING', 'WINDOW', 'ORDER', 'LIMIT'] as const;
  const { head, ...parts } = clauses(nodes.slice(1, lockAt), keywords);
  const withoutInto = (clause: Nodes): Nodes => clauses(clause, ['INTO']).head;
  const from = withoutInto(parts.FROM.slice(1));
  const lock = withoutInto(nodes.slice(lockAt));
  const skips = is(lock.at(-2), 'SKIP') && is(lock.at(-1), 'LOCKED');
  return {
    kind: 'locking-read',
    columns: withoutInto(head),
    groups:
      parts.GROUP.length + parts.HAVING.length + parts.WINDOW.length > 0 ||
      head.some((node) => is(node, 'DISTINCT', 'DISTINCTROW')),
    from,
    tables: from.length === 0 ? [] : parseTableReferences(from),
    where: withoutInto(parts.WHERE.slice(1)),
    order: withoutInto(parts.ORDER),
    limit: withoutInto(parts.LIMIT),
    lock,
    onLocked: skips ? 'skip' : is(lock.at(-1), 'NOWAIT') ? 'fail' : 'wait',
  };
}

export function lockingReadRefusal(): Error {
  return refusal(
    'the rows of a locking read in a subquery, a UNION or a WITH cannot be checked',
    'Lock the rows with a SELECT ... FOR UPDATE of their own.',
  );
}

function splitFilter(nodes: Nodes): Pick<Change, 'head' | 'where' | 'order' | 'limit'> {
  const parts = clauses(nodes, ['WHERE', 'ORDER', 'LIMIT']);
  if (parts.WHERE.length === 1) throw new NotUnderstood('an empty WHERE');
  return { head: parts.head, where: parts.WHERE.slice(1), order: parts.ORDER, limit: parts.LIMIT };
}

function parseFrom(from: Nodes): Pick<Change, 'from' | 'tables' | 'joins'> {
  const tables = parseTableReferences(from);
  const joins =
    from[0]?.kind === 'group' || from.some((node) => is(node, ',', 'JOIN', 'STRAIGHT_JOIN'));
  return { from, tables, joins };
}
