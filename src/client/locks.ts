import { limits } from '../protocol/limits.js';
import type { LockGroup } from '../protocol/wire.js';
import { checkName, invalid } from './arguments.js';
import { QuorateError } from './errors.js';

const EXPECTED = 'an array of strings or of { scope, keys }';

/** Checks a caller's locks and copies them, since a request may be sent again much later. */
export function toLockGroups(locks: unknown, defaultScope: string): LockGroup[] {
  if (locks === undefined) return [];
  if (!Array.isArray(locks)) throw invalid('locks', EXPECTED, locks);

  const groups: LockGroup[] = [];
  let group: LockGroup | undefined;
  let count = 0;
  let length = 0;
  const add = (scope: string, value: unknown): void => {
    const key = checkName('A lock key', value, limits.lockKeyLength);
    if (group?.scope !== scope) {
      groups.push((group = { scope, keys: [] }));
      length += scope.length;
    }
    group.keys.push(key);
    length += key.length;
    if (++count > limits.keysPerBranch || length > limits.keyLengthPerBranch) throw tooManyKeys();
  };

  for (const lock of locks as unknown[]) {
    if (typeof lock !== 'object' || lock === null) {
      add(defaultScope, lock);
    } else if ('scope' in lock && 'keys' in lock && Array.isArray(lock.keys)) {
      const scope = checkName('A lock scope', lock.scope);
      for (const key of lock.keys) add(scope, key);
    } else {
      throw invalid('locks', EXPECTED, lock);
    }
  }
  return groups;
}

function tooManyKeys(): QuorateError {
  return new QuorateError(
    'LIMIT_EXCEEDED',
    `One call takes at most ${limits.keysPerBranch} lock keys, of ${limits.keyLengthPerBranch} ` +
      'characters in all. Split the work into several branches.',
  );
}
