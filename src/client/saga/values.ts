// Inputs, results and failures as the cluster keeps them.
import { errorMessage } from '../../common/error-message.js';
import { decodeData, encodeData } from '../branch-data.js';
import { NeedsAttentionError, QuorateError } from '../errors.js';
import { describe } from '../task-result.js';
import type { ErrorClass } from './types.js';

const TEXT_LENGTH = 4096;
const PROPERTY_BYTES = 16 * 1024;
const CAUSE_DEPTH = 3;

/** Thrown by a step to fail at once, whatever its retry policy. */
export class NonRetryableError extends Error {
  override name = 'NonRetryableError';
}

const KNOWN_CLASSES: readonly ErrorClass[] = [
  NonRetryableError,
  NeedsAttentionError,
  QuorateError,
  AggregateError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
];

type Failure =
  | { readonly value: unknown }
  | {
      /** The names of its class and of those above, nearest first. */
      readonly classes: readonly string[];
      readonly name: string;
      readonly message: string;
      readonly stack: string;
      readonly properties: Record<string, unknown>;
      readonly cause: Failure | undefined;
    };

export function encodeValue(what: string, value: unknown): Buffer {
  try {
    return encodeData(value);
  } catch (error) {
    const code = error instanceof QuorateError ? error.code : 'INVALID_ARGUMENT';
    throw new QuorateError(code, `${what} cannot be stored: ${errorMessage(error)}`);
  }
}

/** Never throws: what cannot be stored of a failure is left out. */
export function encodeFailure(thrown: unknown): Buffer {
  try {
    return encodeData(toFailure(thrown, CAUSE_DEPTH));
  } catch {
    return encodeData(toFailure(new Error(describe(thrown)), 0));
  }
}

export function decodeFailure(bytes: Buffer, classes: readonly ErrorClass[]): unknown {
  return fromFailure(decodeData(bytes) as Failure, [...classes, ...KNOWN_CLASSES]);
}

function toFailure(thrown: unknown, depth: number): Failure {
  if (!(thrown instanceof Error)) {
    return { value: storedBytes(thrown) <= PROPERTY_BYTES ? thrown : cut(describe(thrown)) };
  }
  const properties: Record<string, unknown> = {};
  let roomBytes = PROPERTY_BYTES;
  for (const [key, value] of Object.entries(thrown)) {
    const bytes = storedBytes({ [key]: value as unknown });
    if (bytes > roomBytes || key === 'cause') continue;
    properties[key] = value;
    roomBytes -= bytes;
  }
  const hasCause = depth > 0 && thrown.cause !== undefined;
  return {
    classes: classNames(thrown),
    name: cut(thrown.name),
    message: cut(thrown.message),
    stack: cut(thrown.stack ?? ''),
    properties,
    cause: hasCause ? toFailure(thrown.cause, depth - 1) : undefined,
  };
}

function fromFailure(failure: Failure, classes: readonly ErrorClass[]): unknown {
  if ('value' in failure) return failure.value;
  const { name, message, stack, properties, cause } = failure;
  const error = new Error(message, cause && { cause: fromFailure(cause, classes) });
  // The stored names only choose among the caller's classes, and no constructor runs.
  const [nearest] = failure.classes.flatMap((stored) => classes.filter((c) => c.name === stored));
  if (nearest) Object.setPrototypeOf(error, nearest.prototype as object);
  for (const [key, value] of Object.entries({ ...properties, name, stack })) {
    // Assigning would throw where the class has a getter of that name.
    const enumerable = Object.hasOwn(properties, key);
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  }
  return error;
}

function classNames(error: Error): string[] {
  const names: string[] = [];
  let prototype = Object.getPrototypeOf(error) as object;
  for (; prototype !== Error.prototype; prototype = Object.getPrototypeOf(prototype) as object) {
    names.push(prototype.constructor.name);
  }
  return names;
}

function storedBytes(value: unknown): number {
  try {
    return encodeData(value).length;
  } catch {
    return Infinity;
  }
}

function cut(text: unknown): string {
  return String(text).slice(0, TEXT_LENGTH).toWellFormed();
}
