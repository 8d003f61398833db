import { SagaConclusion } from '../../protocol/wire.js';
import { decodeData } from '../branch-data.js';
import { NeedsAttentionError, QuorateError } from '../errors.js';
import { describe, failedResult } from '../task-result.js';
import type { Ending } from './attempts.js';
import { compensateAll } from './backward.js';
import { ForwardPass } from './forward.js';
import { type Claim, Lease, type LeaseConnection } from './lease.js';
import { Steps } from './steps.js';
import type { ErrorClass, SagaContext, SagaFunction } from './types.js';
import { encodeFailure, encodeValue } from './values.js';
import { Workbench } from './workbench.js';

export interface Definition {
  readonly code: SagaFunction<unknown, unknown>;
  readonly errors: readonly ErrorClass[];
}

/** One instance's turn at one run: from its claim until the saga ends, stalls or moves on. */
export class Execution {
  readonly #definition: Definition;
  readonly #claimed: Claim;
  readonly #bench: Workbench;
  readonly #lease: Lease;

  constructor(connection: LeaseConnection, definition: Definition, xid: string, claimed: Claim) {
    this.#definition = definition;
    this.#claimed = claimed;
    this.#lease = new Lease(connection, xid, claimed);
    this.#bench = new Workbench(xid, this.#lease, new Steps(), claimed.override);
  }

  /** Never rejects. */
  async run(): Promise<void> {
    try {
      await this.#drive();
    } catch (thrown) {
      const { error, evidence } = failedResult(0, thrown);
      await this.#lease.conclude(SagaConclusion.NEEDS_ATTENTION, { error, evidence });
    }
    await this.abandon();
  }

  /** Lets the steps that are running finish, and then hands the run on. */
  close(): void {
    this.#bench.close();
  }

  /** Hands the run on now, if it is still this instance's. */
  abandon(): Promise<void> {
    const { xid } = this.#bench;
    const released = this.#lease.conclude(SagaConclusion.RELEASED);
    const message = `Saga ${xid} is no longer run by this instance.`;
    this.#bench.abort(new QuorateError('NOT_ACTIVE', message, { xid }));
    return released;
  }

  async #drive(): Promise<void> {
    const bench = this.#bench;
    const lease = this.#lease;
    const { id, input, journal } = this.#claimed;
    for (const entry of journal) bench.steps.note(entry);
    const value = decodeData(input);
    const code = (saga: SagaContext): unknown => this.#definition.code(saga, value);
    const forward = new ForwardPass(bench, this.#definition.errors);
    const missing = await forward.replay(code, id || undefined, journal);

    // In a rollback, code that has changed matters only where a compensation is lacking.
    if (!lease.rollingBack) {
      if (missing !== undefined) throw this.#mismatch(missing, forward.ending);
      const ending = await forward.run();
      if (ending) await this.#decide(ending);
    }
    if (!lease.rollingBack || !lease.held) return;
    await forward.settle();
    // An order that was given for a step must not make us skip a compensation.
    if (!this.#claimed.rollingBack) bench.override = undefined;
    // A lost lease ends this turn at once, whatever the compensation that is running does.
    const lost = bench.until(() => false);
    if (await Promise.race([compensateAll(bench), lost]))
      await lease.conclude(SagaConclusion.COMPENSATED);
  }

  async #decide(ending: Ending): Promise<void> {
    let result: Buffer;
    try {
      if (ending.kind === 'threw') throw ending.error;
      result = encodeValue("The saga's result", ending.value);
    } catch (error) {
      if (error instanceof NeedsAttentionError) throw error;
      await this.#lease.conclude(SagaConclusion.FAILED, { result: encodeFailure(error) });
      return;
    }
    await this.#lease.conclude(SagaConclusion.SUCCEEDED, { result });
  }

  #mismatch(missing: string, ending: Ending | undefined): NeedsAttentionError {
    const threw = ending?.kind === 'threw' ? describe(ending.error) : undefined;
    return new NeedsAttentionError(
      `The saga's code no longer matches its recorded steps: it did not call ` +
        `${JSON.stringify(missing)}. Deploy code that does and retry, or roll the saga back.`,
      { step: missing, ...this.#bench.steps.evidence(), threw },
    );
  }
}
