import { assert } from '../common/assert.js';
import { ChurnMap } from '../common/churn-map.js';
import { Ids } from './ids.js';
import { LockTable } from './lock-table.js';
import { Outcomes } from './outcomes.js';
import { SagaIndex } from './saga-index.js';
import { sagaBytes } from './saga.js';
import { branchBytes, type Outcome, type Transaction } from './transaction.js';

/** All that the log replicates. */
export class State {
  /** The latest time in the log. It never goes back, whatever the leaders' clocks do. */
  nowMs = 0;
  ids = new Ids();
  readonly transactions = new ChurnMap<number, Transaction>();
  readonly outcomes = new Outcomes();
  readonly sagas = new SagaIndex();

  // These follow from the transactions, and are rebuilt from them when a snapshot is loaded.
  readonly locks = new LockTable();
  readonly idsByRequestKey = new ChurnMap<string, number>();
  branchBytes = 0;

  add(transaction: Transaction): void {
    const { id, name, requestKey, branches, saga } = transaction;
    this.transactions.set(id, transaction);
    if (requestKey !== '') this.idsByRequestKey.set(requestKey, id);
    for (const branch of branches) {
      assert(this.locks.acquire(id, branch.locks), 'no key has two holders');
      this.branchBytes += branchBytes(branch);
    }
    if (!saga) return;
    this.branchBytes += sagaBytes(saga);
    this.sagas.addRunning(id, name, saga);
  }

  /** Drops a transaction whose locks have been released. */
  remove({ id, name, requestKey, branches, saga }: Transaction, outcome: Outcome): void {
    this.transactions.delete(id);
    this.idsByRequestKey.delete(requestKey);
    for (const branch of branches) {
      assert(branch.locks.length === 0, 'a finished transaction holds no lock');
      this.branchBytes -= branchBytes(branch);
    }
    if (!saga) return;
    const { key, chosen, result } = saga;
    this.branchBytes -= sagaBytes(saga);
    this.sagas.addEnded({ id, name, key, chosen, endedMs: this.nowMs, outcome, result });
  }
}
