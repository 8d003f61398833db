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
