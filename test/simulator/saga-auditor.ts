import assert from 'node:assert/strict';
import { getOrAdd } from '../../src/common/get-or-add.js';
import {
  SagaEntryKind,
  TransactionState,
  type ClaimSagaResponse,
  type ReadSagaResponse,
  type SagaEntry,
} from '../../src/protocol/wire.js';

interface SagaRecord {
  /** Each place in the journal that any runner has been told of, and under which token first. */
  readonly journal: { text: string; token: number }[];
  /** The length of the journal that each token was given. */
  readonly claims: Map<number, number>;
  /** The steps that have run and are not compensated, in order. */
  readonly effects: string[];
  readonly everRun: Set<string>;
  /** What runners have asked to succeed with. */
  readonly offeredResults: Set<string>;
  heardOfRollback: boolean;
}

const textOf = ({ kind, step, data }: SagaEntry): string => `${kind} ${step} ${data}`;

/** Checks the promises of sagas from what runners and callers do and are told. */
export class SagaAuditor {
  readonly #sagas = new Map<string, SagaRecord>();
  readonly #xidsById = new Map<string, string>();

  get started(): ReadonlyMap<string, string> {
    return this.#xidsById;
  }

  onStart(id: string, xid: string): void {
    const known = this.#xidsById.get(id);
    if (known !== undefined) return assert.equal(xid, known, `the id ${id} started two sagas`);
    assert.ok(![...this.#xidsById.values()].includes(xid), `two ids share the saga ${xid}`);
    this.#xidsById.set(id, xid);
  }

  onClaim(xid: string, { token, journal, id, input, rollingBack }: ClaimSagaResponse): void {
    const saga = this.#saga(xid);
    this.onStart(id, xid);
    assert.ok(String(input).startsWith(`${id} `), `${xid} has lost its input`);
    assert.ok(!saga.claims.has(token), `two claims of ${xid} got one token`);
    saga.claims.set(token, journal.length);
    const missed = saga.journal.slice(journal.length).some((entry) => entry.token < token);
    assert.ok(!missed, `a claim of ${xid} lacks what an earlier runner recorded`);
    this.#learn(xid, 0, journal, token);
    saga.heardOfRollback ||= rollingBack;
  }

  /** Notes a record as it is first sent, and returns what to call if it is accepted. */
  onRecord(xid: string, token: number, position: number, entries: SagaEntry[]) {
    const saga = this.#saga(xid);
    const fenced = [...saga.claims.keys()].some((other) => other > token);
    const late = saga.heardOfRollback && entries[0]?.kind === SagaEntryKind.STARTED;
    return (rollingBack: boolean): void => {
      assert.ok(!fenced, `a runner of ${xid} was heeded after it was replaced`);
      assert.ok(!late, `${xid} started a step while rolling back`);
      for (const [other, length] of saga.claims) {
        const unseen = other > token && length < position + entries.length;
        assert.ok(!unseen, `a runner of ${xid} recorded what its successor was not given`);
      }
      this.#learn(xid, position, entries, token);
      saga.heardOfRollback ||= rollingBack;
    };
  }

  /** A step's key makes a repeat, or a run after its compensation, do nothing. */
  onRun(xid: string, step: string): void {
    const { effects, everRun } = this.#saga(xid);
    if (!everRun.has(step)) effects.push(step);
    everRun.add(step);
  }

  onCompensate(xid: string, step: string): void {
    const { effects, everRun } = this.#saga(xid);
    everRun.add(step);
    if (!effects.includes(step)) return;
    assert.equal(effects.pop(), step, `${xid} is not compensated in reverse order`);
  }

  onSuccessAsked(xid: string, result: Buffer): void {
    this.#saga(xid).offeredResults.add(String(result));
  }

  /** Checks a saga that should have ended, and says whether it committed. */
  onEnd(id: string, stepCount: number, told: ReadSagaResponse): boolean {
    const xid = this.#xidsById.get(id)!;
    const saga = this.#saga(xid);
    assert.equal(told.xid, xid, `the saga ${id} cannot be found`);
    if (told.transaction?.state === TransactionState.ROLLED_BACK) {
      assert.deepEqual(saga.effects, [], `${xid} is rolled back with a step left standing`);
      return false;
    }
    assert.equal(told.transaction?.state, TransactionState.COMMITTED, `${xid} has not ended`);
    assert.ok(!saga.heardOfRollback, `${xid} has two outcomes`);
    assert.equal(saga.effects.length, stepCount, `${xid} is committed without all of its steps`);
    assert.ok(saga.offeredResults.has(String(told.result)), `${xid} has a result that nobody gave`);
    return true;
  }

  #learn(xid: string, position: number, entries: SagaEntry[], token: number): void {
    const { journal } = this.#saga(xid);
    entries.forEach((entry, offset) => {
      const known = (journal[position + offset] ??= { text: textOf(entry), token });
      known.token = Math.min(known.token, token);
      assert.equal(textOf(entry), known.text, `the journal of ${xid} has changed`);
    });
  }

  #saga(xid: string): SagaRecord {
    return getOrAdd(this.#sagas, xid, () => ({
      journal: [],
      claims: new Map(),
      effects: [],
      everRun: new Set(),
      offeredResults: new Set(),
      heardOfRollback: false,
    }));
  }
}
