import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { required } from '../../common/assert.js';
import { type SagaEntry, SagaEntryKind } from '../../protocol/wire.js';
import { checkDuration, invalid } from '../arguments.js';
import { decodeData } from '../branch-data.js';
import { NeedsAttentionError, QuorateError } from '../errors.js';
import { describe } from '../task-result.js';
import { type Ending, endingOf } from './attempts.js';
import { type CheckedStep, checkStep, checkStepName } from './step-options.js';
import { Call, isOutcome, startEntry } from './steps.js';
import type { ErrorClass, SagaContext } from './types.js';
import { decodeFailure, encodeFailure, encodeValue, NonRetryableError } from './values.js';
import type { Job, Workbench } from './workbench.js';

/** How long a replay waits for the next recorded step, once the code is waiting for something else. */
const PATIENCE_MS = 3000;
/** How long a rollback waits for steps that were aborted or have timed out, before it goes ahead. */
const STRAGGLER_MS = 5000;

/**
 * Runs a saga's function: first against the journal, and then for real. Either way the code gets
 * each outcome as it was recorded, in the journal's order, one per turn of the event loop. So a
 * replay sees what the first run saw, even in parallel branches and races.
 */
export class ForwardPass {
  readonly #bench: Workbench;
  readonly #errors: readonly ErrorClass[];
  readonly #sleeps = new WeakSet<Job>();
  /** The calls that the code is waiting for. */
  readonly #unanswered = new Set<Call>();
  readonly #failed = new Map<Call, unknown>();
  #stage: 'replaying' | 'running' | 'stopping' | 'over' = 'replaying';
  #ending: Ending | undefined;
  #activeCount = 0;
  #deliveries = Promise.resolve();

  constructor(bench: Workbench, errors: readonly ErrorClass[]) {
    this.#bench = bench;
    this.#errors = errors;
  }

  /** Starts the function, and runs no step. It gives the first recorded step that was not called. */
  async replay(
    code: (saga: SagaContext) => unknown,
    id: string | undefined,
    journal: readonly SagaEntry[],
  ): Promise<string | undefined> {
    const bench = this.#bench;
    void endingOf(() => code(this.#context(id))).then((ending) => this.#end(ending));
    for (const entry of journal) {
      const called = (): boolean => bench.steps.calls.has(entry.step);
      // Code that is busy with something other than steps may take as long as it likes.
      await bench.until(() => called() || this.#ending !== undefined || this.#unanswered.size > 0);
      if (!called() && !(await bench.until(called, PATIENCE_MS))) return entry.step;
      if (isOutcome(entry)) await this.#deliver(entry);
    }
    return undefined;
  }

  /** What the function has come to so far. */
  get ending(): Ending | undefined {
    return this.#ending;
  }

  /** Runs the steps that are left. It gives nothing if the saga was rolled back or must move. */
  async run(): Promise<Ending | undefined> {
    const bench = this.#bench;
    this.#stage = 'running';
    for (const call of this.#unanswered) this.#launch(call);
    const idle = (): boolean => this.#activeCount === 0;
    const interrupted = (): boolean => bench.lease.rollingBack;

    await bench.until(() => this.#ending !== undefined || bench.closing || interrupted());
    // A sleep that has lost a race must not hold the saga up.
    bench.abort(this.#stopReason(), (job) => this.#sleeps.has(job));
    await bench.until(() => idle() || this.#threw() || interrupted());
    if (this.#threw()) bench.abort(this.#stopReason());
    await bench.until(() => idle() || interrupted());
    this.#stage = 'stopping';
    if (interrupted() || !bench.lease.held) return undefined;
    if (this.#threw()) return this.#ending;
    if ([...this.#unanswered].some((call) => !call.isSleep)) return undefined;
    for (const [call, error] of this.#failed) {
      if (!call.promise.observed && this.#ending) return { kind: 'threw', error };
    }
    return this.#ending;
  }

  /** Lets running steps stop and record their results, so that no compensation overtakes them. */
  async settle(): Promise<void> {
    const bench = this.#bench;
    bench.abort(this.#stopReason());
    await bench.until(() => this.#activeCount === 0 && bench.quiet, STRAGGLER_MS);
    this.#stage = 'over';
  }

  #context(id: string | undefined): SagaContext {
    return {
      xid: this.#bench.xid,
      id,
      step: <Result>(name: string, step: unknown) =>
        this.#call(name, () => checkStep(step), false) as Promise<Result>,
      sleep: (name, durationMs) =>
        this.#call(name, (key) => this.#sleepStep(key, durationMs), true) as Promise<void>,
    };
  }

  #sleepStep(key: string, durationMs: unknown): CheckedStep {
    const checkedMs = checkDuration('durationMs', durationMs ?? null, 0);
    return checkStep(({ signal }: { signal: AbortSignal }) => {
      const { atMs } = required(this.#bench.steps.recorded.get(key), 'the start of a sleep');
      // The clock of the instance that started it may be ahead of ours.
      const leftMs = Math.min(checkedMs, atMs + checkedMs - Date.now());
      return sleep(Math.max(0, leftMs), undefined, { signal });
    });
  }

  #call(name: string, check: (key: string) => CheckedStep, isSleep: boolean): Promise<unknown> {
    const bench = this.#bench;
    checkStepName(name);
    // A replay would not run the outer step, and so never call this one.
    if (bench.insideStep) throw invalid('A step', 'called outside any other step', name);
    const key = bench.steps.nextKey(name);
    const call = new Call(key, check(key), isSleep);
    bench.steps.calls.set(key, call);
    this.#unanswered.add(call);
    if (this.#stage === 'running') this.#launch(call);
    bench.changed();
    return call.promise;
  }

  #launch(call: Call): void {
    this.#activeCount++;
    void this.#perform(call)
      // The code cannot be given a failure that is not recorded, since a replay would not be.
      .catch((error: unknown) => this.#end({ kind: 'threw', error }))
      .finally(() => {
        this.#activeCount--;
        this.#bench.changed();
      });
  }

  async #perform(call: Call): Promise<void> {
    const bench = this.#bench;
    const { key, step } = call;
    if (!this.#mayRun(call)) return;
    if (!bench.steps.recorded.has(key) && !(await bench.record(startEntry(call)))) return;
    if (!this.#mayRun(call)) return;

    const { when } = step.policy;
    const job: Job = {
      what: `Step ${JSON.stringify(key)}`,
      policy: { ...step.policy, when: (e) => !(e instanceof NonRetryableError) && when(e) },
      step: key,
      direction: 'run',
      work: step.run,
    };
    if (call.isSleep) this.#sleeps.add(job);
    const ending = await bench.attempt(job);
    if (!ending || this.#stage === 'over') return;
    const entry = outcomeEntry(call, job.what, ending);
    if (!(await bench.record(entry))) return;
    await (this.#deliveries = this.#deliveries.then(() =>
      this.#halted() ? undefined : this.#deliver(entry),
    ));
  }

  async #deliver({ kind, step: key, data }: SagaEntry): Promise<void> {
    const call = required(this.#bench.steps.calls.get(key), 'the call of a finished step');
    this.#unanswered.delete(call);
    if (kind === SagaEntryKind.SUCCEEDED) {
      call.resolve(decodeData(data));
    } else {
      const error = decodeFailure(data, this.#errors);
      this.#failed.set(call, error);
      call.reject(error);
    }
    await nextTurn();
  }

  #mayRun(call: Call): boolean {
    return !this.#halted() && !this.#bench.closing && !(call.isSleep && this.#ending);
  }

  #halted(): boolean {
    const { lease } = this.#bench;
    return this.#threw() || lease.rollingBack || !lease.held;
  }

  #threw(): boolean {
    return this.#ending?.kind === 'threw';
  }

  /** The first throw stands, and wins over a return. */
  #end(ending: Ending): void {
    if (!this.#threw()) this.#ending = ending;
    this.#bench.changed();
  }

  #stopReason(): QuorateError {
    const { xid } = this.#bench;
    return new QuorateError('NOT_ACTIVE', `Saga ${xid} no longer waits for this step.`, { xid });
  }
}

/** Throws if the failure is for an operator. Unrecorded, the step runs again on their retry. */
function outcomeEntry({ key, step }: Call, what: string, ending: Ending): SagaEntry {
  try {
    if (ending.kind === 'threw') throw ending.error;
    const data = encodeValue(`The result of step ${JSON.stringify(key)}`, ending.value);
    return { kind: SagaEntryKind.SUCCEEDED, step: key, data };
  } catch (error) {
    if (error instanceof NeedsAttentionError) throw error;
    if (!step.forward) return { kind: SagaEntryKind.FAILED, step: key, data: encodeFailure(error) };
    const message = `${what} must succeed, but cannot be retried: ${describe(error)}`;
    throw new NeedsAttentionError(message, { step: key });
  }
}
