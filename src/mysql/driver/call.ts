import { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';
import mysql, { type FieldPacket, type QueryOptions, type ResultSetHeader } from 'mysql2';

export type Callback = (error: unknown, ...results: unknown[]) => void;

/** What the server answered. */
export interface Reply {
  readonly result: unknown;
  readonly fields: FieldPacket[] | undefined;
}

/** The object that mysql2's `query` and `execute` return. */
export interface Command extends EventEmitter {
  onResult?: Callback | undefined;
  values?: unknown;
  readonly _queryOptions: QueryOptions;
}

export function headerOf(reply: Reply): ResultSetHeader {
  return reply.result as ResultSetHeader;
}

const createQuery = (mysql as unknown as { createQuery: (...args: unknown[]) => Command })
  .createQuery;

/** One call of `query` or `execute`, which is answered in the async context that made it. */
export class Call {
  readonly method: 'query' | 'execute';
  /** The caller holds this. It calls the callback, or without one emits the rows. */
  readonly command: Command;

  constructor(method: 'query' | 'execute', args: readonly unknown[], config: object) {
    const [first, second, third] = args;
    this.method = method;
    if (isCommand(first)) {
      this.command = first;
    } else {
      // Unlike query, execute prefers the values in its options to those in its arguments.
      const ownValues = method === 'execute' && (first as QueryOptions).values !== undefined;
      const values = ownValues && typeof second !== 'function' ? undefined : second;
      this.command = createQuery(first, values, third, config);
    }
    const { command } = this;
    if (command.onResult) command.onResult = inCallersContext(command.onResult);
    else command.emit = inCallersContext(command.emit.bind(command));
  }

  get options(): QueryOptions {
    return this.command._queryOptions;
  }

  /** mysql2 formats a query during the call, so the caller is then free to reuse its values. */
  keepValues(): void {
    if (this.options.values === undefined) return;
    this.command.values = this.options.values = copyOf(this.options.values, new Map());
  }

  /** Answers the caller as mysql2 would. What a callback throws stays an uncaught exception. */
  succeed({ result, fields }: Reply): void {
    process.nextTick(() => {
      const { command } = this;
      if (command.onResult) {
        command.emit('end');
        command.onResult(null, result, fields);
        return;
      }
      command.emit('fields', fields);
      for (const row of Array.isArray(result) ? result : [result]) command.emit('result', row, 0);
      command.emit('end');
    });
  }

  fail(error: unknown): void {
    process.nextTick(() => {
      if (this.command.onResult) this.command.onResult(error);
      else this.command.emit('error', error);
      this.command.emit('end');
    });
  }
}

/** Instances of other classes are shared, since a copy would lack their private state. */
function copyOf<Value>(value: Value, copies: Map<unknown, unknown>): Value {
  if (typeof value !== 'object' || value === null) return value;
  if (copies.has(value)) return copies.get(value) as Value;
  if (value instanceof Date) return new Date(value) as Value;
  if (Buffer.isBuffer(value)) return Buffer.from(value) as Value;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype !== Array.prototype && prototype !== Object.prototype) return value;

  const copy = (Array.isArray(value) ? [...value] : { ...value }) as Record<string, unknown>;
  copies.set(value, copy);
  for (const key of Object.keys(copy)) copy[key] = copyOf(copy[key], copies);
  return copy as Value;
}

function isCommand(value: unknown): value is Command {
  return typeof value === 'object' && value !== null && '_queryOptions' in value;
}

/**
 * mysql2 calls back in the async context of whoever opened the socket or last released the
 * connection, which would hand that caller's XID to this one.
 */
export function inCallersContext<Args extends unknown[], Result>(
  callback: (...args: Args) => Result,
): (...args: Args) => Result {
  const context = new AsyncResource('QuorateMysql');
  return function (this: unknown, ...args) {
    return context.runInAsyncScope(callback, this, ...args);
  };
}
