import { inspect } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeData, encodeData } from '../../src/client/branch-data.js';
import { NeedsAttentionError } from '../../src/client/index.js';
import { failedResult } from '../../src/client/task-result.js';
import { limits } from '../../src/protocol/limits.js';
import { TaskOutcome } from '../../src/protocol/wire.js';

const roundTrip = (value: unknown) => decodeData(encodeData(value));

test('any supported value comes back as it went in', () => {
  const text = fc.string({ unit: 'binary' });
  const leaf = fc.oneof(
    fc.constantFrom(undefined, null, true, false),
    fc.integer(),
    fc.double().filter((number) => !Object.is(number, -0)),
    fc.bigInt(),
    text,
    fc.date(),
    fc.uint8Array(),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  );
  const key = fc.oneof(text, fc.constantFrom('constructor', 'toJSON', 'hasOwnProperty', '0', ''));
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      leaf,
      fc.array(tie('value'), { maxLength: 4 }),
      fc.array(tie('value'), { maxLength: 4 }).map((items) => new Set(items)),
      fc.array(fc.tuple(leaf, tie('value')), { maxLength: 4 }).map((pairs) => new Map(pairs)),
      fc.array(fc.tuple(key, tie('value')), { maxLength: 4 }).map(Object.fromEntries),
    ),
  }));
  const shown = (data: unknown) => inspect(data, { depth: null, maxArrayLength: null });
  fc.assert(
    fc.property(value, (data) => void expect(shown(roundTrip(data))).toBe(shown(data))),
    { numRuns: 2000 },
  );
});

test('the three stated changes are the way they are stated', () => {
  const bare = Object.assign(Object.create(null), { a: 1 });
  expect(roundTrip([-0, new Array(1), bare])).toStrictEqual([0, [undefined], { a: 1 }]);
});

const cycle: Record<string, unknown> = {};
cycle.self = [cycle];
const doubling = Array.from({ length: 60 }).reduce((inner) => [inner, inner], []);
const deep = Array.from({ length: 101 }).reduce((inner) => [inner], []);
class Money {}

test.each([
  ['a function', { on: [() => 1] }, 'data.on[0] is a function'],
  ['a symbol', Symbol('x'), 'data is a symbol'],
  ['a symbol key', { [Symbol('x')]: 1 }, 'symbol key'],
  ['a cycle', cycle, 'data.self[0] is a reference to a value that contains it'],
  ['a class instance', { price: new Money() }, 'data.price is an instance of Money'],
  ['an error', new Map([[1, new Error('x')]]), 'an instance of Error'],
  ['a subclass of Date', new (class Day extends Date {})(), 'an instance of Day'],
  ['an array with a property', 'a'.match(/a/), 'an array with properties'],
  ['a lone surrogate', ['\ud800'], 'lone surrogate'],
  ['the key __proto__', JSON.parse('{"__proto__":1}'), '__proto__'],
  ['deep nesting', deep, 'levels deep'],
  ['a large buffer', Buffer.alloc(limits.branchDataBytes), 'at most 1048576 bytes'],
  ['text that is large only as UTF-8', '€'.repeat(400_000), 'at most 1048576 bytes'],
  ['a small value that expands without end', doubling, 'at most 1048576 bytes'],
])('data with %s is refused', (_, data, message) => {
  expect(() => encodeData(data)).toThrow(
    expect.objectContaining({
      code: message.startsWith('at most') ? 'LIMIT_EXCEEDED' : 'INVALID_ARGUMENT',
      message: expect.stringContaining(message),
    }),
  );
});

test('bytes from another language arrive as they are, and a newer format is not guessed at', () => {
  expect(decodeData(Buffer.from('{"a":1}'))).toEqual(Buffer.from('{"a":1}'));
  expect(() => decodeData(Buffer.from([0xc1, 2, 0]))).toThrow(/newer format/);
});

test.each([
  ['an error', new Error('no'), 'no'],
  ['an error with no message', new TypeError(), 'TypeError'],
  ['undefined', undefined, 'undefined'],
  ['an object with no text', Object.create(null), 'The handler threw a value that has no text.'],
  ['a long text', `a${'😀'.repeat(2000)}`, `a${'😀'.repeat(1023)}\ufffd`],
])('a handler that throws %s is retried', (_, thrown, error) => {
  expect(failedResult(7, thrown)).toMatchObject({ outcome: TaskOutcome.RETRY, error });
});

test('evidence is always JSON within the limit', () => {
  const evidenceOf = (value: unknown) =>
    failedResult(1, new NeedsAttentionError('x', value)).evidence;
  expect(evidenceOf(undefined)).toBe('');
  expect(evidenceOf({ id: 2n ** 60n, seen: new Set([1]) })).toBe(
    '{"id":"1152921504606846976","seen":[1]}',
  );
  expect(JSON.parse(evidenceOf(cycle))).toContain('Circular');

  const long = evidenceOf('"'.repeat(limits.evidenceLength));
  expect(long.length).toBeLessThanOrEqual(limits.evidenceLength);
  expect(JSON.parse(long).truncated).toBe(true);
});
