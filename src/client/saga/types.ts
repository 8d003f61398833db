import type { TransactionStatus } from '../types.js';

/** A saga's code. It runs again after a takeover, so all that has an effect belongs in a step. */
export type SagaFunction<Input, Output> = (saga: SagaContext, input: Input) => Output;

export type ErrorClass = abstract new (...parameters: never[]) => Error;

export interface SagaOptions {
  /** The default for `start`. Without either, a saga has no time limit. */
  readonly timeoutMs?: number;
  /** The classes that a step's failure is rebuilt as, so that `instanceof` works on it. */
  readonly errors?: readonly ErrorClass[];
}

export interface SagaContext {
  readonly xid: string;
  /** The id that was given to `start`. */
  readonly id: string | undefined;
  /**
   * Runs a step and records its result or failure. On replay it gives what was recorded. A step is
   * known by its name, and by how many steps of that name came before it.
   */
  step<Result>(name: string, step: Step<Result> | Step<Result>['run']): Promise<Awaited<Result>>;
  /** A step that only waits. After a takeover it waits for what is left of the time. */
  sleep(name: string, durationMs: number): Promise<void>;
}

export interface Step<Result> {
  /** It may run more than once, always with the same `idempotencyKey`. */
  readonly run: (context: StepContext) => Result;
  /**
   * Undoes the step if the saga fails, and is retried until it succeeds. `result` is undefined if
   * the step threw, timed out or was cut off, and so may or may not have taken effect.
   */
  readonly compensate?: (
    result: Awaited<Result> | undefined,
    context: CompensationContext,
  ) => unknown;
  readonly retry?: RetryPolicy;
  /** The limit for each attempt of `run` and of `compensate`. Default: none. */
  readonly timeoutMs?: number;
  /**
   * With `forward`, `run` is retried until it succeeds, and a failure that cannot be retried asks
   * for an operator instead of failing the saga. Default: `backward`.
   */
  readonly recovery?: 'backward' | 'forward';
}

export interface RetryPolicy {
  /** How often `run` is tried in all. Default: 1, or no limit with forward recovery. */
  readonly attempts?: number;
  /** The first pause, which then doubles. It applies to `compensate` too. Default: 100. */
  readonly delayMs?: number;
  /** The longest pause. Default: 10 seconds, or `delayMs` if that is more. */
  readonly maxDelayMs?: number;
  /** Whether `run` is worth another try after this error. A `NonRetryableError` never is. */
  readonly when?: (error: unknown) => boolean;
}

export interface StepContext {
  readonly xid: string;
  /** The same for every attempt on every instance, and for nothing else. At most 64 characters. */
  readonly idempotencyKey: string;
  /** Counts from 1, on each instance anew. */
  readonly attempt: number;
  /** Aborted at `timeoutMs`, and when the saga fails or this instance loses it. */
  readonly signal: AbortSignal;
  /** Set when the saga needed attention and an operator has resolved it. */
  readonly override?: 'force' | 'keep';
}

export interface CompensationContext extends StepContext {
  /** The `idempotencyKey` that `run` had, by which to find what it did. */
  readonly stepKey: string;
}

export interface StartOptions {
  /** A second start with this id gives the first run, whatever its input. */
  readonly id?: string;
  /** The saga is compensated if it has not succeeded after this long. */
  readonly timeoutMs?: number;
}

/** Starts and finds the runs of a saga, wherever they are run. */
export interface RemoteSaga<Input, Output> {
  readonly name: string;
  /** Resolves once the cluster has stored the saga, which from then on is sure to be run. */
  start(
    ...parameters: undefined extends Input
      ? [input?: Input, options?: StartOptions]
      : [input: Input, options?: StartOptions]
  ): Promise<SagaRun<Output>>;
  /** The run that was started with this id, unless there is none or it ended too long ago. */
  find(id: string): Promise<SagaRun<Output> | undefined>;
}

/** A saga that this process also runs. */
export interface Saga<Input, Output> extends RemoteSaga<Input, Output>, AsyncDisposable {
  /** Takes no more runs, lets running steps finish, and hands its runs to other instances. */
  close(): Promise<void>;
}

export interface SagaRun<Output> {
  readonly xid: string;
  readonly id: string | undefined;
  /**
   * Waits for the end, by default without limit, and gives what the saga's function returned. It
   * rejects with `ROLLED_BACK` once a failed saga is compensated, and with `NEEDS_ATTENTION`.
   */
  result(options?: { readonly timeoutMs?: number }): Promise<Output>;
  progress(): Promise<SagaProgress>;
  /** Decides to compensate. It rejects with `NOT_ACTIVE` if the saga has already succeeded. */
  cancel(): Promise<void>;
}

export interface SagaProgress {
  readonly status: TransactionStatus;
  /** How often the step or compensation that is being retried has failed. */
  readonly attempts: number;
  /** How it last failed, or why the saga needs attention. */
  readonly lastError: string | undefined;
}
