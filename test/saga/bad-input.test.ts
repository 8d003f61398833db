import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import { startCluster } from '../support/cluster.js';
import { failureOf, traced } from './support.js';

let tc;
let sagaCount = 0;

beforeAll(async () => void (tc = await connect((await startCluster({ nodes: 1 })).endpoints)));
afterAll(() => tc.close());

const define = (code) => tc.saga(`saga ${++sagaCount}`, code);
const start = async (code) => (await define(code)).start();
const invalid = (message) => ({
  code: 'INVALID_ARGUMENT',
  message: expect.stringMatching(message),
});

test('an input that is too large is refused as a node would refuse it', async () => {
  await expect(tc.remoteSaga('x').start(Buffer.alloc(2 ** 20))).rejects.toMatchObject({
    code: 'LIMIT_EXCEEDED',
    message: expect.stringMatching(/input cannot be stored.*1048576 bytes/),
  });
});

test.each([
  [[{ callback() {} }], /input cannot be stored: data\.callback is a function/],
  [[1, { id: '' }], /id must be/],
  [[1, { id: 17 }], /id must be a string/],
  [[1, { timeout: 5 }], /one of id, timeoutMs/],
])('a bad start is refused (%#)', async (parameters, message) => {
  await expect(tc.remoteSaga('x').start(...parameters)).rejects.toMatchObject(invalid(message));
});

test('a bad definition is refused', async () => {
  const { name } = await define(() => 1);
  await expect(tc.saga(name, () => 2)).rejects.toMatchObject(invalid(/not defined yet/));
  await expect(tc.saga('', () => 1)).rejects.toMatchObject(invalid(/name/));
  await expect(tc.saga('x')).rejects.toMatchObject(invalid(/a function/));
  await expect(tc.saga('x', () => 1, { errors: [Date] })).rejects.toMatchObject(
    invalid(/Error classes/),
  );
  const handlers = { commit() {}, rollback() {} };
  await expect(tc.resource('quorate.saga:x', handlers)).rejects.toMatchObject(
    invalid(/not start with/),
  );
});

test.each([
  [{ compensation() {} }, /one of run, compensate/],
  [{ compensate: 'later' }, /compensate must be a function/],
  [{ retry: { attempts: 0 } }, /attempts must be/],
  [{ timeoutMs: -1 }, /timeoutMs must be/],
  [{ recovery: 'sideways' }, /recovery must be/],
])('a bad step is refused before it runs (%#)', async (options, message) => {
  const { trace, step } = traced();
  const run = await start((saga) => saga.step('a', { ...step('a'), ...options }));
  expect((await failureOf(run)).cause).toMatchObject(invalid(message));
  expect(trace).toEqual([]);
});

test('a step inside a step is refused, since no replay could reach it', async () => {
  const run = await start((saga) =>
    saga.step('a', () => sleep(1).then(() => saga.step('b', () => 1))),
  );
  expect((await failureOf(run)).cause).toMatchObject(invalid(/outside any other step/));
});

test('a result that cannot be stored fails its step or its saga, and is compensated', async () => {
  const { trace, step } = traced();
  const url = new URL('https://example.com');
  const inStep = await start((saga) =>
    saga.step('a', { ...step('a', () => url), retry: { attempts: 3 } }),
  );
  expect((await failureOf(inStep)).cause).toMatchObject(invalid(/step "a#1".*instance of URL/));
  const atEnd = await start((saga) => saga.step('b', step('b')).then(() => url));
  expect((await failureOf(atEnd)).cause).toMatchObject(invalid(/saga's result cannot be stored/));
  expect(trace).toEqual(['a', 'undo a undefined', 'b', 'undo b B']);
});

test('a saga that fills its journal fails, and every step is compensated', async () => {
  let balance = 0;
  const step = { run: () => (balance++, Buffer.alloc(1e6)), compensate: () => balance-- };
  const run = await start(async (saga) => {
    for (;;) await saga.step('large', step).catch(() => {});
  });
  expect((await failureOf(run)).cause).toMatchObject({ code: 'LIMIT_EXCEEDED' });
  expect(balance).toBe(0);
});

test('a saga takes no branch', async () => {
  const run = await tc.remoteSaga('nobody runs this').start();
  const seats = await tc.resource('seats', { commit() {}, rollback() {} });
  await expect(seats.register(run.xid)).rejects.toMatchObject(invalid(/is a saga/));
  await run.cancel();
  expect(await tc.status(run.xid)).toBe('rolled-back');
});
