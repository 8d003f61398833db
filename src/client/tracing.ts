/** OpenTelemetry spans. Until the application registers a provider, each costs one property read. */
import {
  context,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Attributes,
  type Span,
  type Tracer,
} from '@opentelemetry/api';
import { isThenable, started } from '../common/thenable.js';
import { xidOf, type Operation } from './connection/operations.js';
import { QuorateError } from './errors.js';
import { describe } from './task-result.js';

/** Where all copies of version 1 of the API meet. The API itself has no cheap way to ask. */
const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const globals = globalThis as { [REGISTRY]?: { readonly trace?: unknown } };

export const XID_ATTRIBUTE = 'quorate.xid';

/** The other requests only keep a saga's lease and journal, or ask how things stand. */
const REQUEST_SPANS: Partial<Record<Operation['$case'], string>> = {
  begin: 'quorate begin',
  register: 'quorate register',
  report: 'quorate report',
  checkLocks: 'quorate check locks',
  commit: 'quorate commit',
  rollback: 'quorate rollback',
  startSaga: 'quorate start saga',
};

export function isTracing(): boolean {
  return globals[REGISTRY]?.trace !== undefined;
}

/** Not kept, since an application may replace its provider. */
const tracer = (): Tracer => trace.getTracer('quorate');

/** Runs `work` with a new span as the active one, which ends when the work has settled. */
export function inSpan<T>(name: string, attributes: Attributes, work: (span: Span) => T): T {
  return tracer().startActiveSpan(name, { attributes }, (span) => {
    try {
      // A lazy thenable, such as a query builder, would run once for each who waits for it.
      const result = started(work(span));
      if (isThenable(result)) endWith(span, result);
      else span.end();
      return result;
    } catch (error) {
      fail(span, error);
      throw error;
    }
  });
}

/** For work that the cluster asks for, which is no part of whatever opened the connection. */
export function inRootSpan<T>(name: string, attributes: Attributes, work: () => T): T {
  return context.with(ROOT_CONTEXT, () => inSpan(name, attributes, work));
}

export function traceRequest(operation: Operation, answer: Promise<unknown>): void {
  const name = REQUEST_SPANS[operation.$case];
  if (name === undefined) return;
  const attributes = {
    [XID_ATTRIBUTE]: xidOf(operation),
    'quorate.resource': operation.$case === 'register' ? operation.value.resource : undefined,
  };
  endWith(tracer().startSpan(name, { kind: SpanKind.CLIENT, attributes }), answer);
}

function endWith(span: Span, result: PromiseLike<unknown>): void {
  result.then(
    () => span.end(),
    (error: unknown) => fail(span, error),
  );
}

function fail(span: Span, error: unknown): void {
  const type = error instanceof Error ? error.name : '_OTHER';
  span.setAttribute('error.type', error instanceof QuorateError ? error.code : type);
  span.setStatus({ code: SpanStatusCode.ERROR, message: describe(error) });
  span.end();
}
