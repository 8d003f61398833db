// What the connection needs to know about each kind of request.
import { sagaRequestLength } from '../../protocol/saga.js';
import {
  ErrorCode,
  type Failure,
  type LockGroup,
  type Reply,
  type Request,
} from '../../protocol/wire.js';
import { QuorateError, type QuorateErrorCode } from '../errors.js';

export type Operation = NonNullable<Request['operation']>;
export type Result = Exclude<NonNullable<Reply['result']>, { $case: 'failure' }>;

export function xidOf(operation: Operation): string | undefined {
  return ('xid' in operation.value && operation.value.xid) || undefined;
}

/** How long the cluster may hold the request on purpose. */
export function waitOf({ value }: Operation): number {
  if ('lockWaitMs' in value) return value.lockWaitMs;
  return 'waitMs' in value ? value.waitMs : 0;
}

export function setWait({ value }: Operation, waitMs: number): void {
  if ('lockWaitMs' in value) value.lockWaitMs = waitMs;
  else if ('waitMs' in value) value.waitMs = waitMs;
}

/** About the encoded size, erring high: a UTF-16 code unit takes up to three bytes. */
export function sizeOf(operation: Operation): number {
  const fixed = 192;
  switch (operation.$case) {
    case 'begin':
      return fixed + 3 * operation.value.name.length;
    case 'register': {
      const { resource, data, locks } = operation.value;
      return fixed + 3 * resource.length + data.length + sizeOfLocks(locks);
    }
    case 'checkLocks':
      return fixed + sizeOfLocks(operation.value.locks);
    case 'report':
      return fixed + (operation.value.data?.length ?? 0);
    default:
      return fixed + 3 * sagaRequestLength(operation);
  }
}

function sizeOfLocks(locks: readonly LockGroup[]): number {
  let bytes = 0;
  for (const { scope, keys } of locks) {
    bytes += 8 + 3 * scope.length;
    for (const key of keys) bytes += 4 + 3 * key.length;
  }
  return bytes;
}

const CODES: Partial<Record<ErrorCode, QuorateErrorCode>> = {
  [ErrorCode.INVALID_ARGUMENT]: 'INVALID_ARGUMENT',
  [ErrorCode.LOCK_CONFLICT]: 'LOCK_CONFLICT',
  [ErrorCode.DEADLOCK]: 'DEADLOCK',
  [ErrorCode.ROLLED_BACK]: 'ROLLED_BACK',
  [ErrorCode.NOT_ACTIVE]: 'NOT_ACTIVE',
  [ErrorCode.LIMIT_EXCEEDED]: 'LIMIT_EXCEEDED',
  [ErrorCode.UNAUTHENTICATED]: 'UNAUTHENTICATED',
};

export function failureError(failure: Failure, operation: Operation): QuorateError {
  const code = CODES[failure.code] ?? 'INTERNAL';
  return new QuorateError(code, failure.message, { xid: xidOf(operation) });
}

export function unexpectedReply(xid?: string): QuorateError {
  return new QuorateError(
    'INTERNAL',
    'The cluster sent a reply that this version of quorate does not understand. Upgrade it.',
    { xid },
  );
}
