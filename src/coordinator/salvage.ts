import type { Command } from './commands.js';
import { Coordinator } from './coordinator.js';
import { decodeBatch } from './entry-codec.js';

/** These decide nothing. Forgetting is among them because it lets a saga's id start a new one. */
const HARMLESS: readonly Command['kind'][] = [
  'adopt',
  'begin',
  'register',
  'start-saga',
  'claim-saga',
  'record-saga',
  'forget-sagas',
];

export interface SalvageSummary {
  /** These will need an operator once a new cluster adopts the state. */
  readonly undecidedTransactions: number;
  /** Their phase two goes on by itself. */
  readonly decidedTransactions: number;
  readonly locks: number;
}

/**
 * Rebuilds a state to restore from one node's snapshot and log. Give it the chunks, then the
 * entries known to be committed, then the rest.
 */
export class Salvage {
  readonly #coordinator = new Coordinator();
  #loading: ReturnType<Coordinator['restore']> | undefined = this.#coordinator.restore();

  addChunk(chunk: Uint8Array): void {
    if (!this.#loading) throw new Error('Snapshot chunks must come before log entries.');
    this.#loading.add(chunk);
  }

  applyCommitted(data: Uint8Array): void {
    this.#loaded().applyBatch(decodeBatch(data));
  }

  /**
   * A later leader may have replaced this entry, and told its callers the opposite outcome. So it
   * may add transactions, locks and saga steps, but decide nothing: not even a timeout, hence the
   * stopped clock.
   */
  applyUncertain(data: Uint8Array): void {
    const coordinator = this.#loaded();
    for (const command of decodeBatch(data).commands) {
      const overdue =
        'transactionId' in command &&
        (coordinator.transactions.get(command.transactionId)?.deadlineMs ?? 0) <= coordinator.nowMs;
      if (HARMLESS.includes(command.kind) && !overdue)
        coordinator.apply(command, coordinator.nowMs);
    }
  }

  snapshot(): Generator<Uint8Array, void> {
    return this.#loaded().snapshot();
  }

  summary(): SalvageSummary {
    const { transactions, locks } = this.#loaded();
    let decidedTransactions = 0;
    for (const { phase } of transactions.values()) {
      if (phase.kind === 'decided') decidedTransactions++;
    }
    const undecidedTransactions = transactions.size - decidedTransactions;
    return { undecidedTransactions, decidedTransactions, locks: locks.size };
  }

  #loaded(): Coordinator {
    this.#loading?.finish();
    this.#loading = undefined;
    return this.#coordinator;
  }
}
