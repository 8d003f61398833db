import { Override, type SagaEntry } from '../../protocol/wire.js';
import { Context, TransactionScope } from '../context.js';
import { inSpan, isTracing, XID_ATTRIBUTE } from '../tracing.js';
import { Attempts, type Ending } from './attempts.js';
import type { Lease } from './lease.js';
import type { Policy } from './step-options.js';
import { idempotencyKey, type Steps } from './steps.js';
import type { StepContext } from './types.js';

const OVERRIDES: Partial<Record<Override, 'force' | 'keep'>> = {
  [Override.FORCE]: 'force',
  [Override.KEEP]: 'keep',
};

export interface Job {
  /** Names it for people. */
  readonly what: string;
  /** The step's key, and whether this runs the step or undoes it. */
  readonly step: string;
  readonly direction: 'run' | 'compensate';
  readonly policy: Policy;
  readonly work: (context: StepContext) => unknown;
}

function perform(job: Job, context: StepContext): unknown {
  if (!isTracing()) return job.work(context);
  const { xid, attempt } = context;
  const attributes = { [XID_ATTRIBUTE]: xid, 'quorate.step': job.step, 'quorate.attempt': attempt };
  return inSpan(`quorate ${job.direction} step`, attributes, () => job.work(context));
}

/** What a run's forward and backward passes share: its journal, and the user's code that is running. */
export class Workbench {
  readonly xid: string;
  readonly lease: Lease;
  readonly steps: Steps;
  /** An operator's order. As in the cluster, it holds until the next entry is recorded. */
  override: 'force' | 'keep' | undefined;
  readonly #attempts = new Map<Attempts, Job>();
  /** Has a scope inside steps. The client does not see it, so steps are in no transaction. */
  readonly #insideStep = new Context();
  #runningCount = 0;
  #closing = false;
  #wake: (() => void) | undefined;

  constructor(xid: string, lease: Lease, steps: Steps, override: Override) {
    this.xid = xid;
    this.lease = lease;
    this.steps = steps;
    this.override = OVERRIDES[override];
    lease.onChange = () => this.changed();
  }

  /** This instance is closing: it finishes what is running and starts nothing. */
  get closing(): boolean {
    return this.#closing;
  }

  /** Whether none of the user's code is running, not even an attempt that has timed out. */
  get quiet(): boolean {
    return this.#runningCount === 0;
  }

  get insideStep(): boolean {
    return this.#insideStep.scope !== undefined;
  }

  async record(entry: SagaEntry): Promise<boolean> {
    if (!(await this.lease.append(entry))) return false;
    this.steps.note(entry);
    this.override = undefined;
    return true;
  }

  /** Gives nothing if it was stopped. */
  async attempt(job: Job): Promise<Ending | undefined> {
    if (this.#closing || !this.lease.held) return undefined;
    const { xid, override } = this;
    const key = idempotencyKey(xid, job.direction, job.step);
    const attempts = new Attempts(job.what, job.policy, this.lease);
    this.#attempts.set(attempts, job);
    try {
      return await attempts.run(async (attempt, signal) => {
        const context = {
          xid,
          idempotencyKey: key,
          attempt,
          signal,
          ...(override && { override }),
        };
        this.#runningCount++;
        try {
          const scope = new TransactionScope(xid, false);
          return await this.#insideStep.run(scope, () => perform(job, context));
        } finally {
          this.#runningCount--;
          this.changed();
        }
      });
    } finally {
      this.#attempts.delete(attempts);
    }
  }

  abort(reason: Error, which: (job: Job) => boolean = () => true): void {
    for (const [attempts, job] of this.#attempts) if (which(job)) attempts.abort(reason);
  }

  close(): void {
    this.#closing = true;
    for (const attempts of this.#attempts.keys()) attempts.stop();
    this.changed();
  }

  /** Call it after whatever `until` may be waiting for. */
  changed(): void {
    this.#wake?.();
  }

  /** Gives false if the time runs out or the lease is lost. One caller waits at a time. */
  async until(condition: () => boolean, timeoutMs = Infinity): Promise<boolean> {
    const time = { up: false };
    const timeOut = (): void => {
      time.up = true;
      this.changed();
    };
    const timer = timeoutMs === Infinity ? undefined : setTimeout(timeOut, timeoutMs);
    while (this.lease.held && !condition() && !time.up) {
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    clearTimeout(timer);
    return this.lease.held && condition();
  }
}
