import type { Link } from '../../driver/link.js';
import type { Traits } from '../../sql/expressions.js';

/**
 * A rollback leaves LAST_INSERT_ID() and user variables as the statement set them, and a second
 * run would start from those. This saves the ones it uses, and returns what puts them back.
 */
export async function saveSessionValues(link: Link, traits: Traits): Promise<() => Promise<void>> {
  const saved = traits.assignedVariables.map((name, index) => ({
    name,
    copy: `@quorate_saved_${index}`,
  }));
  const save = saved.map(({ name, copy }) => `${copy} = ${name}`);
  const restore = saved.map(({ name, copy }) => `${name} = ${copy}`);
  if (traits.calls.has('LAST_INSERT_ID')) {
    save.push('@quorate_insert_id = LAST_INSERT_ID()');
    restore.push('@quorate_insert_id = LAST_INSERT_ID(@quorate_insert_id)');
  }
  const set = async (assignments: readonly string[]): Promise<void> => {
    if (assignments.length > 0) await link.run(`SET ${assignments.join(', ')}`);
  };
  await set(save);
  return () => set(restore);
}
