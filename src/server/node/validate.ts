import { limits } from '../../protocol/limits.js';
import { ErrorCode, type Announcement, type LockGroup, type Request } from '../../protocol/wire.js';
import { failure, PHASE_ONE_RESULTS, type Result } from './translate.js';

/** The failure that a request has earned by its form alone, if any. */
export function checkRequest({ operation }: Request): Result | undefined {
  switch (operation?.$case) {
    case undefined:
      return invalid('The request names no operation that this node knows.');
    case 'begin':
      return (
        checkLength('name', operation.value.name, limits.nameLength) ??
        checkLength('request key', operation.value.requestKey, limits.nameLength)
      );
    case 'register': {
      const { xid, resource, requestKey, data, locks } = operation.value;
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
      return 0;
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

function checkData(data: Uint8Array | undefined): Result | undefined {
  return data && data.length > limits.branchDataBytes
    ? tooLarge(`The branch's data has ${data.length} bytes`, limits.branchDataBytes)
    : undefined;
}

function checkName(what: string, text: string, limit: number): Result | undefined {
  return text === '' ? invalid(`The ${what} is empty.`) : checkLength(what, text, limit);
}

function checkLength(what: string, text: string, limit: number): Result | undefined {
  return text.length > limit
    ? tooLarge(`The ${what} has ${text.length} characters`, limit)
    : undefined;
}

function invalid(message: string): Result {
  return failure(ErrorCode.INVALID_ARGUMENT, message);
}

function tooLarge(what: string, limit: number): Result {
  return failure(ErrorCode.LIMIT_EXCEEDED, `${what}, and the limit is ${limit}.`);
}
