/** Each check returns the failure that a field has earned, if any. */

import { limits } from '../../protocol/limits.js';
import { ErrorCode } from '../../protocol/wire.js';
import { failure, type Result } from './translate.js';

export function checkData(
  data: Uint8Array | undefined,
  what = "branch's data",
): Result | undefined {
  return data && data.length > limits.branchDataBytes
    ? tooLarge(`The ${what} has ${data.length} bytes`, limits.branchDataBytes)
    : undefined;
}

export function checkName(what: string, text: string, limit: number): Result | undefined {
  return text === '' ? invalid(`The ${what} is empty.`) : checkLength(what, text, limit);
}

export function checkLength(what: string, text: string, limit: number): Result | undefined {
  return text.length > limit
    ? tooLarge(`The ${what} has ${text.length} characters`, limit)
    : undefined;
}

export function invalid(message: string): Result {
  return failure(ErrorCode.INVALID_ARGUMENT, message);
}

export function tooLarge(what: string, limit: number): Result {
  return failure(ErrorCode.LIMIT_EXCEEDED, `${what}, and the limit is ${limit}.`);
}
