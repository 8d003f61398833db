import { createHash } from 'node:crypto';
import { getOrAdd } from '../../common/get-or-add.js';
import { type SagaEntry, SagaEntryKind } from '../../protocol/wire.js';
import { decodeData, encodeData } from '../branch-data.js';
import type { CheckedStep } from './step-options.js';

/** What is recorded when a step starts. */
interface Start {
  /** So that a compensation which later code lacks is missed, rather than passed over. */
  readonly compensates: boolean;
  readonly atMs: number;
}

/** A step's promise, which knows whether the saga's code has ever looked at it. */
class StepPromise extends Promise<unknown> {
  observed = false;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  override then<A = unknown, B = never>(
    onResolved?: ((value: unknown) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.observed = true;
    return super.then(onResolved, onRejected);
  }
}

/** One call of `saga.step` or `saga.sleep`. */
export class Call {
  /** Its name, and its number among the calls with that name. */
  readonly key: string;
  readonly step: CheckedStep;
  readonly isSleep: boolean;
  readonly promise: StepPromise;
  resolve: (value: unknown) => void = () => undefined;
  reject: (error: unknown) => void = () => undefined;

  constructor(key: string, step: CheckedStep, isSleep: boolean) {
    this.key = key;
    this.step = step;
    this.isSleep = isSleep;
    this.promise = new StepPromise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    // A failure that nobody awaits fails the saga, and must not end the process.
    this.promise.catch(() => undefined);
    this.promise.observed = false;
  }
}

/** What the journal says of one step. */
export interface RecordedStep extends Start {
  outcome: SagaEntry | undefined;
  compensated: boolean;
}

/** A run's steps, as its journal has them and as its code has called them. */
export class Steps {
  /** In order of starting. */
  readonly recorded = new Map<string, RecordedStep>();
  readonly calls = new Map<string, Call>();
  readonly #counts = new Map<string, { count: number }>();

  nextKey(name: string): string {
    return `${name}#${++getOrAdd(this.#counts, name, () => ({ count: 0 })).count}`;
  }

  note(entry: SagaEntry): void {
    const { kind, step: key, data } = entry;
    const step = this.recorded.get(key);
    if (kind === SagaEntryKind.STARTED && !step) {
      const { compensates, atMs } = decodeData(data) as Start;
      this.recorded.set(key, { compensates, atMs, outcome: undefined, compensated: false });
    } else if (step && kind === SagaEntryKind.COMPENSATED) {
      step.compensated = true;
    } else if (step && isOutcome(entry)) {
      step.outcome = entry;
    } else {
      throw new Error(`The journal has an entry for ${key} that this version cannot place.`);
    }
  }

  /** The steps that are still to be compensated, the one that started last first. */
  toCompensate(): [key: string, RecordedStep][] {
    const hasCode = (key: string): boolean => this.calls.get(key)?.step.compensate !== undefined;
    return [...this.recorded]
      .filter(([key, step]) => !step.compensated && (step.compensates || hasCode(key)))
      .reverse();
  }

  /** For an operator. */
  evidence(): { recorded: string[]; called: string[] } {
    return { recorded: [...this.recorded.keys()], called: [...this.calls.keys()] };
  }
}

export function isOutcome({ kind }: SagaEntry): boolean {
  return kind === SagaEntryKind.SUCCEEDED || kind === SagaEntryKind.FAILED;
}

export function startEntry({ key, step }: Call): SagaEntry {
  const start: Start = { compensates: step.compensate !== undefined, atMs: Date.now() };
  return { kind: SagaEntryKind.STARTED, step: key, data: encodeData(start) };
}

/** A hash, so that it fits a header or a column whatever the step's name is. */
export function idempotencyKey(xid: string, purpose: 'run' | 'compensate', key: string): string {
  return `${xid}-${createHash('sha256').update(`${purpose} ${key}`).digest('hex').slice(0, 24)}`;
}
