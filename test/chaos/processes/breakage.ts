/** Bugs that `--break` puts into running processes, to show that the checker notices them. */
import type { Client } from '../../../src/client/index.js';
import { LockTable } from '../../../src/coordinator/lock-table.js';

const SKIP_EVERY = 7;

/** In a node: the lock table grants every key, and remembers none. */
export function breakLocks(): void {
  LockTable.prototype.acquire = () => true;
  LockTable.prototype.release = () => undefined;
}

/** In an RM: now and then an AT rollback drops its undo record, as a commit does, and restores nothing. */
export function breakUndo(tc: Client): void {
  const open = tc.resource.bind(tc);
  let rollbacks = 0;
  tc.resource = (name, handlers, options) => {
    const skips = (): boolean => name.startsWith('mysql:') && ++rollbacks % SKIP_EVERY === 0;
    return open(
      name,
      {
        commit: (branch) => handlers.commit(branch),
        rollback: (branch) => (skips() ? handlers.commit(branch) : handlers.rollback(branch)),
      },
      options,
    );
  };
}
