import { limits } from '../../protocol/limits.js';
import { checkDuration, checkFunction, checkName, checkOptions, invalid } from '../arguments.js';
import type { Connection } from '../connection/connection.js';
import { closedError } from '../errors.js';
import type { Resources } from '../resources.js';
import { readXid } from '../transaction.js';
import { readSaga, Run } from './run.js';
import { Runner } from './runner.js';
import type {
  ErrorClass,
  RemoteSaga,
  Saga,
  SagaFunction,
  SagaOptions,
  SagaRun,
  StartOptions,
} from './types.js';
import { encodeValue } from './values.js';

/** A client's sagas. */
export class Sagas {
  readonly #connection: Connection;
  readonly #resources: Resources;
  readonly #runners = new Map<string, Runner>();
  #closing = false;

  constructor(connection: Connection, resources: Resources) {
    this.#connection = connection;
    this.#resources = resources;
  }

  get isEmpty(): boolean {
    return this.#runners.size === 0;
  }

  remote<Input, Output>(name: string, options?: SagaOptions): RemoteSaga<Input, Output> {
    const connection = this.#connection;
    checkName("A saga's name", name, limits.sagaNameLength);
    const { errors, timeoutMs: defaultTimeoutMs } = checkSagaOptions(options);

    const start = async (input?: Input, startOptions?: StartOptions): Promise<SagaRun<Output>> => {
      connection.checkOpen();
      const { id, timeoutMs } = checkOptions(startOptions, ['id', 'timeoutMs']);
      const value = {
        name,
        id: id === undefined ? '' : checkName('id', id),
        requestKey: connection.nextRequestKey(),
        input: encodeValue("The saga's input", input),
        timeoutMs: checkDuration('timeoutMs', timeoutMs, defaultTimeoutMs, 1),
      };
      const xid = await connection.request({ $case: 'startSaga', value }, readXid);
      return new Run(connection, errors, xid, id);
    };
    const find = async (id: string): Promise<SagaRun<Output> | undefined> => {
      const { xid } = await readSaga(connection, { name, id: checkName('id', id) });
      return xid === '' ? undefined : new Run(connection, errors, xid, id);
    };
    return { name, start, find };
  }

  define<Input, Output>(
    name: string,
    code: SagaFunction<Input, Output>,
    options?: SagaOptions,
  ): Saga<Input, Awaited<Output>> {
    const connection = this.#connection;
    connection.checkOpen();
    if (this.#closing) throw closedError('The client');
    const remote = this.remote<Input, Awaited<Output>>(name, options);
    checkFunction("saga's second argument", code);
    if (this.#runners.has(name)) {
      throw invalid("A saga's name", 'one that this client has not defined yet', name);
    }
    const runner = new Runner(connection, this.#resources, name, {
      code: code as SagaFunction<unknown, unknown>,
      errors: checkSagaOptions(options).errors,
    });
    this.#runners.set(name, runner);
    const close = async (): Promise<void> => {
      await runner.closeBy(performance.now() + connection.settings.closeTimeoutMs);
      if (this.#runners.get(name) === runner) this.#runners.delete(name);
    };
    return { ...remote, close, [Symbol.asyncDispose]: close };
  }

  async closeBy(deadlineMs: number): Promise<void> {
    this.#closing = true;
    await Promise.all([...this.#runners.values()].map((runner) => runner.closeBy(deadlineMs)));
  }
}

function checkSagaOptions(options: SagaOptions | undefined): Required<SagaOptions> {
  const { timeoutMs, errors = [] } = checkOptions(options, ['timeoutMs', 'errors']);
  const isErrorClass = (value: unknown): value is ErrorClass =>
    typeof value === 'function' && (value === Error || value.prototype instanceof Error);
  if (!Array.isArray(errors) || !errors.every(isErrorClass)) {
    throw invalid('errors', 'an array of Error classes', errors);
  }
  return { timeoutMs: checkDuration('timeoutMs', timeoutMs, 0, 1), errors: [...errors] };
}
