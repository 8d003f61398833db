import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { afterEach, expect, test } from 'vitest';
import { isTracing } from '../../src/client/tracing.js';
import { clientOf, failure, recorded, sharedCluster } from '../client/support.js';
import { eventually } from '../support/eventually.js';

const shared = sharedCluster(1);

afterEach(() => {
  trace.disable();
  context.disable();
  propagation.disable();
});

function startTracing() {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  const all = () => exporter.getFinishedSpans();
  const parentOf = (span) =>
    all().find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId);
  const pathOf = (span) => (span ? [...pathOf(parentOf(span)), span.name] : []);
  return {
    named: (name) => all().filter((span) => span.name === name),
    /** Waits for these spans and no others, each written with its ancestors. */
    expectTree: (...paths) =>
      eventually(() => {
        const found = all().map((span) => pathOf(span).join(' > '));
        expect(found.sort()).toEqual(paths.sort());
      }),
  };
}

const inOwnSpan = (name, work = () => {}) =>
  trace.getTracer('app').startActiveSpan(name, async (span) => {
    try {
      return await work();
    } finally {
      span.end();
    }
  });

test('the SDK traces only while a provider is registered', () => {
  expect(isTracing()).toBe(false);
  startTracing();
  expect(isTracing()).toBe(true);
  trace.disable();
  expect(isTracing()).toBe(false);
});

test("a transaction is a span in the caller's trace, and phase two has a trace of its own", async () => {
  const spans = startTracing();
  const xid = await inOwnSpan('request', async () => {
    const tc = await clientOf(shared.cluster.endpoints);
    const seats = await recorded(tc, { name: 'seats', commit: () => inOwnSpan('confirm') });
    const work = async ({ xid }) => {
      await inOwnSpan('query');
      await seats.register(xid);
      return xid;
    };
    return tc.transaction(work, { name: 'booking' });
  });

  await spans.expectTree(
    'request',
    'request > quorate transaction',
    'request > quorate transaction > quorate begin',
    'request > quorate transaction > query',
    'request > quorate transaction > quorate register',
    'request > quorate transaction > quorate commit',
    'quorate commit branch',
    'quorate commit branch > confirm',
  );
  const attributesOf = (name) => spans.named(name)[0].attributes;
  const ofBranch = { 'quorate.xid': xid, 'quorate.resource': 'seats' };
  expect(attributesOf('quorate register')).toEqual(ofBranch);
  expect(attributesOf('quorate commit branch')).toEqual(ofBranch);
  expect(attributesOf('quorate transaction')).toEqual({
    'quorate.xid': xid,
    'quorate.name': 'booking',
  });
});

test('a failure marks its spans, and reaches the caller as it would without them', async () => {
  const { tc } = shared;
  const seats = await recorded(tc);
  const holder = await tc.begin();
  await seats.register(holder.xid, { locks: ['1A'] });
  const spans = startTracing();

  const booking = tc.transaction(({ xid }) => seats.register(xid, { locks: ['1A'] }));
  const { message } = await failure(booking, 'LOCK_CONFLICT');
  for (const name of ['quorate register', 'quorate transaction']) {
    expect(spans.named(name)).toMatchObject([
      {
        status: { code: SpanStatusCode.ERROR, message },
        attributes: { 'error.type': 'LOCK_CONFLICT' },
      },
    ]);
  }
  expect(spans.named('quorate rollback')[0].status.code).toBe(SpanStatusCode.UNSET);
  await holder.commit({ waitMs: 30_000 });
});

test('a handler that returns a lazy query has it run once', async () => {
  const { tc } = shared;
  startTracing();
  let runs = 0;
  const query = { then: (resolve) => resolve(++runs) };
  const seats = await recorded(tc, { commit: () => query });
  await tc.waitFor(await tc.transaction(async ({ xid }) => (await seats.register(xid)).xid));
  expect(runs).toBe(1);
});

test('a saga has a span for each attempt at a step and at a compensation', async () => {
  const spans = startTracing();
  const trip = await shared.tc.saga('trip', async (saga) => {
    await saga.step('hotel', { run: () => inOwnSpan('book'), compensate: () => {} });
    await saga.step('flight', {
      run: () => Promise.reject(new RangeError('Sold out.')),
      retry: { attempts: 2, delayMs: 1 },
    });
  });
  await expect((await trip.start(undefined)).result()).rejects.toThrow();

  await spans.expectTree(
    'quorate start saga',
    'quorate saga',
    ...Array(3).fill('quorate saga > quorate run step'),
    'quorate saga > quorate run step > book',
    'quorate saga > quorate compensate step',
  );
  expect(spans.named('quorate run step').map(({ attributes }) => attributes)).toMatchObject([
    { 'quorate.step': 'hotel#1', 'quorate.attempt': 1 },
    { 'quorate.step': 'flight#1', 'quorate.attempt': 1, 'error.type': 'RangeError' },
    { 'quorate.step': 'flight#1', 'quorate.attempt': 2, 'error.type': 'RangeError' },
  ]);
});
