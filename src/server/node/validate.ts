import { limits } from '../../protocol/limits.js';
import { SAGA_RESOURCE_PREFIX, sagaRequestLength } from '../../protocol/saga.js';
import type { Announcement, LockGroup, Request } from '../../protocol/wire.js';
import { checkData, checkLength, checkName, invalid, tooLarge } from './checks.js';
import { checkSagaRequest } from './saga-validate.js';
import { PHASE_ONE_RESULTS, type Result } from './translate.js';

/** The failure that a request has earned by its form alone, if any. */
export function checkRequest({ operation }: Request): Result | undefined {
  if (!operation) return invalid('The request names no operation that this node knows.');
  switch (operation.$case) {
    case 'begin':
      return (
        checkLength('name', operation.value.name, limits.nameLength) ??
        checkLength('request key', operation.value.requestKey, limits.nameLength)
      );
    case 'register': {
      const { xid, resource, requestKey, data, locks } = operation.value;
      if (resource.startsWith(SAGA_RESOURCE_PREFIX)) {
        return invalid(
          `Resource names that start with ${SAGA_RESOURCE_PREFIX} are kept for sagas.`,
        );
      }
      return (
        checkName('XID', xid, limits.xidLength) ??
        checkName('resource', resource, limits.nameLength) ??
        checkLength('request key', requestKey, limits.nameLength) ??
        checkData(data) ??
        checkLocks(locks)
      );
    }
    case 'report':
      if (!PHASE_ONE_RESULTS.has(operation.value.result)) {
        return invalid('A report must say PREPARED, FAILED, WITHDRAWN or PENDING.');
      }
      return (
        checkName('XID', operation.value.xid, limits.xidLength) ?? checkData(operation.value.data)
      );
    case 'checkLocks':
      return (
        checkLength('XID', operation.value.xid, limits.xidLength) ??
        checkLocks(operation.value.locks)
      );
    case 'commit':
    case 'rollback':
    case 'status':
      return checkName('XID', operation.value.xid, limits.xidLength);
    default:
      return checkSagaRequest(operation);
  }
}

/** An announcement has no reply to fail with, so what passes the limits is left out. */
export function boundAnnouncement({ clientId, resources }: Announcement): Announcement {
  return {
    clientId: clientId.length <= limits.nameLength ? clientId : '',
    resources: resources
      .filter((resource) => resource.length <= limits.nameLength)
      .slice(0, limits.resourcesPerSession),
  };
}

/** Roughly what holding a request costs, beyond what every request does. */
export function requestBytes({ operation }: Request): number {
  switch (operation?.$case) {
    case 'register':
      return operation.value.data.length + lockLength(operation.value.locks);
    case 'checkLocks':
      return lockLength(operation.value.locks);
    case 'report':
      return operation.value.data?.length ?? 0;
    default:
      return sagaRequestLength(operation);
  }
}

function lockLength(locks: readonly LockGroup[]): number {
  let length = 0;
  for (const { scope, keys } of locks) {
    length += scope.length;
    for (const key of keys) length += key.length;
  }
  return length;
}

function checkLocks(locks: readonly LockGroup[]): Result | undefined {
  let keyCount = 0;
  for (const { scope, keys } of locks) {
    const badScope = checkName('lock scope', scope, limits.nameLength);
    if (badScope) return badScope;
    // An empty group costs memory too.
    keyCount += Math.max(keys.length, 1);
    for (const key of keys) {
      const badKey = checkName('lock key', key, limits.lockKeyLength);
      if (badKey) return badKey;
    }
  }
  if (keyCount > limits.keysPerBranch) {
    return tooLarge(`The request has ${keyCount} lock keys`, limits.keysPerBranch);
  }
  const length = lockLength(locks);
  return length > limits.keyLengthPerBranch
    ? tooLarge(`The lock keys have ${length} characters in all`, limits.keyLengthPerBranch)
    : undefined;
}
