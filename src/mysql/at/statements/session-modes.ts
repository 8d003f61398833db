// Session variables under which our queries or our rewriting would change what a statement does.
import type { Reply } from '../../driver/call.js';
import { refusal } from '../../sql/refusal.js';
import type { Sql } from '../../sql/text.js';
import { is, nameOf, type Nodes, walk } from '../../sql/tokens.js';
import type { Table } from '../tables/table.js';
import { Retry, type StatementRun } from './run.js';

/**
 * sql_safe_updates judges a statement by its conditions, and would take our list of keys for the
 * user's. So it judges the user's own text, in an attempt that is taken back, and not ours.
 */
export async function sendNarrowed(run: StatementRun, narrowed: Sql): Promise<Reply> {
  if (!(await run.isOn('sql_safe_updates'))) return run.send(narrowed);
  if (run.misses === 0) {
    await run.send();
    throw new Retry();
  }
  const { link } = run;
  await link.run('SET sql_safe_updates = 0');
  const reply = run.send(narrowed);
  // It is queued at once, so that it keeps its place even if the statement times out.
  link.run('SET sql_safe_updates = 1').catch(() => link.connection.destroy());
  return reply;
}

/** With sql_auto_is_null, `id IS NULL` finds the newest row, but only for the first query to ask. */
export async function refuseAutoIsNull(
  run: StatementRun,
  table: Table,
  where: Nodes,
): Promise<void> {
  let asks = false as boolean;
  walk(where, (node, index, list) => {
    const next = list[index + 1];
    const isNull = is(next, 'IS') && is(list[index + 2], 'NULL');
    const operand = isNull ? node : is(node, 'ISNULL') ? next : undefined;
    const name = nameOf(operand?.kind === 'group' ? operand.nodes.at(-1) : operand);
    asks ||= name !== undefined && table.column(name)?.autoIncrement === true;
  });
  if (!asks || !(await run.isOn('sql_auto_is_null'))) return;
  throw refusal(
    'under sql_auto_is_null, IS NULL on an AUTO_INCREMENT column depends on the queries before it',
    "Compare the column with the INSERT's insertId.",
  );
}
