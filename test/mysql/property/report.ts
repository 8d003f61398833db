// Turns a failed case into a small script that shows the same fault.
import { createPool } from 'mysql2';
import { type Case, CASES_PER_WORLD, type World } from './cases.js';
import { createSchema, loadRows } from './contents.js';
import { DATABASE, type Statement } from './draft.js';
import { Tally } from './tally.js';
import { Breach, type Coordinator, Twins } from './twins.js';

const SHRINKING_MS = 30_000;

export async function report(coordinator: Coordinator, world: World, found: Case, breach: Breach) {
  const deadlineMs = performance.now() + SHRINKING_MS;
  let smallest = { given: found, breach };
  const stillFails = async (given: Case): Promise<boolean> => {
    if (performance.now() > deadlineMs) return false;
    const twins = await Twins.create(coordinator, world);
    const error = await twins.check(given, new Tally()).catch((thrown) => thrown);
    await twins.close();
    if (!(error instanceof Breach && error.promise === breach.promise)) return false;
    smallest = { given, breach: error };
    return true;
  };

  await shrink(found.blocks, (blocks) => stillFails({ ...smallest.given, blocks }));
  for (const [index, block] of smallest.given.blocks.entries()) {
    await shrink(block.statements, (statements) => {
      const { blocks } = smallest.given;
      return stillFails({
        ...smallest.given,
        blocks: blocks.with(index, { ...block, statements }),
      });
    });
  }
  await shrink(found.rows, (rows) => stillFails({ ...smallest.given, rows }));
  return [
    smallest.breach.message,
    `Run it again with QUORATE_PROPERTY_SEED=${world.seed} QUORATE_PROPERTY_CASES=${CASES_PER_WORLD}, or:`,
    script(world, smallest.given),
  ].join('\n');
}

/** Drops ever shorter runs of items, for as long as `accepts` takes what is left. */
async function shrink<Item>(all: readonly Item[], accepts: (items: Item[]) => Promise<boolean>) {
  let items = all;
  for (let size = Math.floor(items.length / 2); size > 0; size = Math.floor(size / 2)) {
    for (let start = 0; start < items.length;) {
      const rest = items.toSpliced(start, size);
      if (await accepts(rest)) items = rest;
      else start += size;
    }
  }
}

export function script(world: World, given: Case): string {
  const { tables, poolOptions } = world;
  // A pool that never connects. It only fills in placeholders.
  const formatter = createPool(poolOptions);
  const text = ({ sql, values, method }: Statement) => {
    const ordered: unknown[] = [];
    const positional = sql.replaceAll(/(?<!'):(p\d+)/g, (_, name) => {
      ordered.push((values as Record<string, unknown>)[name]);
      return '?';
    });
    const filled = formatter.format(positional, Array.isArray(values) ? values : ordered);
    const bare = filled.replaceAll(`${DATABASE}.`, '').replace(/;$| -- LIMIT 0$/, '');
    return `/* ${method}${values ? ' with values' : ''} */ ${bare.trim()}`;
  };
  const blocks = given.blocks.flatMap(({ via, begin, statements, end }) => [
    ...(begin ? [begin.replace('beginTransaction', 'BEGIN')] : []),
    ...statements.map((statement) => `/* ${via} */ ${text(statement)}`),
    ...(end ? [end] : []),
    ...(begin?.includes('autocommit') ? ['SET autocommit = 1'] : []),
  ]);
  formatter.end();
  const lines = (statements: string[]) => statements.map((each) => `${each};`).join('\n');
  return [
    lines([...createSchema(world), ...loadRows(tables, given)]),
    lines([`SET SESSION TRANSACTION ISOLATION LEVEL ${given.isolation}`, `SET ${given.variables}`]),
    `-- In a global transaction that ends in ${given.decision}, on a pool with ${JSON.stringify(poolOptions)}:`,
    lines(blocks),
  ].join('\n');
}
