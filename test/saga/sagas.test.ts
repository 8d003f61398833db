import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { connect, NonRetryableError, QuorateError } from '../../src/client/index.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { failureOf, forever, gate, traced } from './support.js';

let cluster, tc;
let sagaCount = 0;

beforeAll(async () => {
  cluster = await startCluster({ nodes: 1, settings: { taskTimeout: '200ms' } });
  tc = await connect(cluster.endpoints);
});
afterAll(() => tc.close());

const define = (code, options?) => tc.saga(`saga ${++sagaCount}`, code, options);
const start = async (code, options?) => (await define(code, options)).start();
const resultOf = async (code, options?) => (await start(code, options)).result();
const fail = (message = 'no') => {
  throw new Error(message);
};

describe('going forward', () => {
  test('steps, branches, loops and parallel steps are ordinary code', async () => {
    const saga = await define(async (saga, { count }) => {
      let total = 0;
      for (let n = 1; n <= count; n++) total += await saga.step('add', () => n);
      const parts = await Promise.all([1, 2].map((n) => saga.step('part', async () => total * n)));
      return total > 5 ? await saga.step('large', { run: () => parts }) : 'small';
    });
    const [large, small] = await Promise.all([saga.start({ count: 3 }), saga.start({ count: 1 })]);
    expect(await Promise.all([large.result(), small.result()])).toEqual([[6, 12], 'small']);
    expect(await tc.waitFor(large.xid)).toBe('committed');
  });

  test('Date, BigInt and Buffer come back as they went in', async () => {
    const value = { at: new Date(1e12), cents: 2n ** 70n, bytes: Buffer.from([0, 255]) };
    const saga = await define((saga, input) => saga.step('echo', () => input));
    expect(await (await saga.start(value)).result()).toStrictEqual(value);
  });

  test('a start with an id is idempotent, during the run and after it, from any process', async () => {
    const { trace, step } = traced();
    const paid = gate();
    const saga = await define((saga, input) =>
      saga.step(
        'pay',
        step('pay', () => paid.then(() => input)),
      ),
    );
    await using other = await connect(cluster.endpoints);
    const remote = other.remoteSaga(saga.name);
    expect(await remote.find('order-17')).toBeUndefined();

    const first = await saga.start('first', { id: 'order-17' });
    expect((await remote.start('second', { id: 'order-17' })).xid).toBe(first.xid);
    await expect(first.result({ timeoutMs: 20 })).rejects.toMatchObject({ code: 'TIMEOUT' });
    paid.open();
    expect(await first.result()).toBe('first');
    expect(await (await remote.start('third', { id: 'order-17' })).result()).toBe('first');
    expect(await (await remote.find('order-17')).result()).toBe('first');
    expect(trace).toEqual(['pay']);
  });

  test('a saga waits for its first instance', async () => {
    const run = await tc.remoteSaga('later').start(20);
    expect(await run.progress()).toEqual({ status: 'active', attempts: 0, lastError: undefined });
    await tc.saga('later', (saga, input) => input + 1);
    expect(await run.result()).toBe(21);
  });

  test('a step may outlast the task timeout', async () => {
    const { trace, step } = traced();
    await resultOf((saga) =>
      saga.step(
        'slow',
        step('slow', () => sleep(600)),
      ),
    );
    expect(trace).toEqual(['slow']);
  });

  test('a step is in no transaction, and may begin one or run another saga', async () => {
    const child = await define((saga) => saga.step('inner', () => 'child'));
    const parent = await define((saga) =>
      saga.step('outer', async () => [
        tc.xid,
        await tc.transaction((tx) => tx.xid !== saga.xid),
        await (await child.start()).result(),
      ]),
    );
    const run = await tc.transaction(() => parent.start());
    expect(await run.result()).toEqual([undefined, true, 'child']);
  });

  test('a sleep that loses a race does not hold the saga up', async () => {
    const code = (saga) =>
      Promise.race([saga.sleep('a day', 86_400_000), saga.step('quick', () => 1)]);
    expect(await resultOf(code)).toBe(1);
  });

  test('a step that the code forgot to await still runs, and its failure fails the saga', async () => {
    const { trace, step } = traced();
    const run = await start(
      (saga) =>
        void saga.step(
          'a',
          step('a', () => fail('declined')),
        ),
    );
    expect((await failureOf(run)).cause.message).toBe('declined');
    expect(trace).toEqual(['a', 'undo a undefined']);
  });

  test('S02: a saga that succeeded is not compensated when its timeout passes', async () => {
    const { trace, step } = traced();
    const run = await start((saga) => saga.step('a', step('a')), { timeoutMs: 2000 });
    const later = await tc.begin({ timeoutMs: 2100 });
    await run.result();
    expect(await tc.waitFor(later.xid)).toBe('rolled-back');
    expect(await tc.status(run.xid)).toBe('committed');
    await expect(run.cancel()).rejects.toMatchObject({ code: 'NOT_ACTIVE' });
    expect(trace).toEqual(['a']);
  });
});

describe('failing', () => {
  test('compensations run in reverse, starting with the step that threw', async () => {
    const { trace, step } = traced();
    const run = await start(async (saga) => {
      await saga.step('a', step('a'));
      await saga.step('read', () => 'nothing to undo');
      await saga.step('b', step('b'));
      await saga.step(
        'c',
        step('c', () => fail('sold out')),
      );
    });
    const error = await failureOf(run);
    expect(error).toMatchObject({
      code: 'ROLLED_BACK',
      xid: run.xid,
      cause: { message: 'sold out' },
    });
    expect(trace).toEqual(['a', 'b', 'c', 'undo c undefined', 'undo b B', 'undo a A']);
    expect(await tc.status(run.xid)).toBe('rolled-back');
  });

  test('a failure keeps its class, properties and cause, and can be caught', async () => {
    class Declined extends Error {
      reason = { code: 51n };
      unstorable = () => 1;
    }
    const code = async (saga) => {
      const error = await saga
        .step('pay', () =>
          Promise.reject(new Declined('declined', { cause: new TypeError('why') })),
        )
        .catch((error) => error);
      const text = await saga.step('odd', () => Promise.reject('text')).catch((error) => error);
      return [
        error instanceof Declined,
        error.message,
        { ...error },
        error.cause instanceof TypeError,
        text,
      ];
    };
    expect(await resultOf(code, { errors: [Declined] })).toEqual([
      true,
      'declined',
      { reason: { code: 51n } },
      true,
      'text',
    ]);
  });

  test('no compensation overtakes a parallel step that is still running', async () => {
    const { trace, step } = traced();
    const running = gate();
    const slow = async ({ signal }) => {
      running.open();
      await once(signal, 'abort');
      await sleep(50);
      return 'late';
    };
    const run = await start((saga) =>
      Promise.all([
        saga.step('a', step('a', slow)),
        saga.step(
          'b',
          step('b', () => running.then(() => fail())),
        ),
      ]),
    );
    await failureOf(run);
    expect(trace).toEqual(['a', 'b', 'undo b undefined', 'undo a late']);
  });

  test.each([
    ['is cancelled', undefined, /a rollback was requested/],
    ['times out', 1500, /reached its timeout/],
  ])('a saga that %s aborts its step and compensates', async (_, timeoutMs, message) => {
    const { trace, step } = traced();
    const code = async (saga) => {
      await saga.step('a', step('a'));
      await saga
        .step(
          'b',
          step('b', ({ signal }) => sleep(1e6, 0, { signal })),
        )
        .catch(() => {});
      await saga.step('c', step('c'));
    };
    const run = await start(code, { timeoutMs });
    await eventually(() => trace.includes('b'));
    if (!timeoutMs) await run.cancel();
    expect((await failureOf(run)).message).toMatch(message);
    expect(trace).toEqual(['a', 'b', 'undo b undefined', 'undo a A']);
  });

  test('S03: a compensation that keeps failing shows why, delays no other run, and then finishes', async () => {
    let broken = true;
    const saga = await define(async (saga, refund) => {
      await saga.step('pay', {
        run: () => 1,
        compensate: () => broken && fail('the bank is down'),
        retry: { delayMs: 1, maxDelayMs: 5 },
      });
      if (refund) fail();
    });
    const run = await saga.start(true);
    await eventually(async () => (await run.progress()).attempts >= 20);
    expect(await run.progress()).toMatchObject({
      status: 'rolling-back',
      lastError: 'The compensation of "pay#1": the bank is down',
    });
    await (await saga.start(false)).result();
    broken = false;
    expect((await failureOf(run)).code).toBe('ROLLED_BACK');
  });
});

describe('retries', () => {
  const retry = { attempts: 3, delayMs: 1 };

  test.each([
    ['no policy', {}, new Error(), 1],
    ['a policy', { retry }, new Error(), 3],
    ['an error that is not retryable', { retry }, new NonRetryableError(), 1],
    ['an error that `when` refuses', { retry: { ...retry, when: (e) => e.soon } }, new Error(), 1],
  ])('with %s, a failing step is tried as often as promised', async (_, options, error, count) => {
    const attempts = [];
    const run = ({ attempt }) => {
      attempts.push(attempt);
      throw error;
    };
    await failureOf(await start((saga) => saga.step('a', { run, ...options })));
    expect(attempts).toEqual([1, 2, 3].slice(0, count));
  });

  test('an idempotency key is the same for every attempt, and for nothing else', async () => {
    const keys = [];
    const undone = [];
    const step = {
      run: ({ idempotencyKey, attempt }) => keys.push(idempotencyKey) && attempt < 2 && fail(),
      compensate: (_, context) => undone.push(context),
      retry,
    };
    const saga = await define(async (saga) =>
      fail(`${await saga.step('é\n', step)}${await saga.step('é\n', step)}`),
    );
    for (const _ of [1, 2]) await failureOf(await saga.start(_));
    const distinct = [...new Set(keys)];
    expect(keys).toEqual(distinct.flatMap((key) => [key, key]));
    expect(undone.map(({ stepKey }) => stepKey)).toEqual([1, 0, 3, 2].map((n) => distinct[n]));
    const all = new Set([...keys, ...undone.map(({ idempotencyKey }) => idempotencyKey)]);
    expect([...all].filter((key) => /^[\w-]{1,64}$/.test(key))).toHaveLength(8);
  });

  test('an attempt that passes its timeout is aborted, and compensated only once it has stopped', async () => {
    const { trace, step } = traced();
    const slow = async ({ signal }) => {
      await once(signal, 'abort');
      await sleep(100);
      trace.push(`stopped by ${signal.reason.code}`);
    };
    const run = await start((saga) => saga.step('a', { ...step('a', slow), timeoutMs: 20 }));
    const { cause } = await failureOf(run);
    expect(cause).toBeInstanceOf(QuorateError);
    expect(cause).toMatchObject({ code: 'TIMEOUT', message: 'Step "a#1" took over 20 ms.' });
    expect(trace).toEqual(['a', 'stopped by TIMEOUT', 'undo a undefined']);
  });

  test('forward recovery asks for an operator, and compensates nothing, if `when` throws', async () => {
    const { trace, step } = traced();
    const run = await start(async (saga) => {
      await saga.step('ship', step('ship'));
      const when = (error) => error.response.status >= 500;
      await saga.step('pay', { run: () => fail('reset'), recovery: 'forward', retry: { when } });
    });
    const { code, message } = await failureOf(run);
    expect(code).toBe('NEEDS_ATTENTION');
    expect(message).toMatch(/reset.*retry\.when threw/);
    expect(trace).toEqual(['ship']);
  });

  test('forward recovery retries to success, and asks for an operator when it cannot', async () => {
    const saga = await define((saga, hopeless) =>
      saga.step('ship', {
        run: ({ attempt }) => {
          if (hopeless) throw new NonRetryableError('no such address');
          return attempt < 8 ? fail() : attempt;
        },
        recovery: 'forward',
        retry: { delayMs: 1, maxDelayMs: 2 },
      }),
    );
    expect(await (await saga.start(false)).result()).toBe(8);
    const run = await saga.start(true);
    expect(await failureOf(run)).toMatchObject({
      code: 'NEEDS_ATTENTION',
      message: expect.stringContaining('no such address'),
      evidence: { step: 'ship#1' },
    });
    expect(await tc.waitFor(run.xid)).toBe('needs-attention');
    await run.cancel();
    expect((await failureOf(run)).code).toBe('ROLLED_BACK');
  });
});

describe('closing', () => {
  test('a client that closes finishes its running step, and another instance goes on', async () => {
    const { trace, step } = traced();
    const finish = gate();
    const code = (client, who) => async (saga) => {
      await saga.step(
        'a',
        step(`a by ${who}`, () => finish.then(() => client.transaction(() => 1))),
      );
      await saga.step('b', step(`b by ${who}`));
    };
    const old = await connect(cluster.endpoints, { closeTimeoutMs: 60_000 });
    const { xid } = await (await old.saga('deploy', code(old, 'old'))).start();
    await eventually(() => trace.length === 1);
    await tc.saga('deploy', code(tc, 'new'));
    const closing = old.close();
    finish.open();
    await closing;
    expect(await tc.waitFor(xid)).toBe('committed');
    expect(trace).toEqual(['a by old', 'b by new']);
  });

  test('a step that outlasts the close is aborted, and runs again elsewhere', async () => {
    const started = gate();
    const old = await connect(cluster.endpoints, { closeTimeoutMs: 20 });
    const hang = ({ signal }) => (started.open(signal), forever);
    const { xid } = await (await old.saga('hung', (saga) => saga.step('a', hang))).start();
    const signal = await started;
    await old.close();
    expect(signal.aborted).toBe(true);
    await tc.saga('hung', (saga) => saga.step('a', () => 1));
    expect(await tc.waitFor(xid)).toBe('committed');
  });
});

test('the example books one trip and compensates another', async () => {
  const example = fileURLToPath(new URL('../../examples/saga.js', import.meta.url));
  const env = { ...process.env, QUORATE_ENDPOINTS: cluster.endpoints.join() };
  const { stdout } = await promisify(execFile)(process.execPath, [example], { env });
  expect(stdout.trimEnd().split('\n')).toEqual([
    'booked hotel in Oslo',
    'booked flight to Oslo',
    'charged 300',
    'Oslo: confirmed, with hotel in Oslo and flight to Oslo',
    'booked hotel in Tokyo',
    'booked flight to Tokyo',
    'cancelled flight to Tokyo',
    'cancelled hotel in Tokyo',
    'Tokyo: rolled back, because the card was declined',
  ]);
});
