import { assert } from '../common/assert.js';
import { Ids } from './ids.js';
import { LockTable } from './lock-table.js';
import { Outcomes } from './outcomes.js';
import { branchBytes, type Transaction } from './transaction.js';

/** All that the log replicates. */
export class State {
  /** The latest time in the log. It never goes back, whatever the leaders' clocks do. */
  nowMs = 0;
  ids = new Ids();
  readonly transactions = new Map<number, Transaction>();
  readonly outcomes = new Outcomes();

  // These follow from the transactions, and are rebuilt from them when a snapshot is loaded.
  readonly locks = new LockTable();
  readonly idsByRequestKey = new Map<string, number>();
  branchBytes = 0;

  add(transaction: Transaction): void {
    const { id, requestKey, branches } = transaction;
    this.transactions.set(id, transaction);
    if (requestKey !== '') this.idsByRequestKey.set(requestKey, id);
    for (const branch of branches) {
      assert(this.locks.acquire(id, branch.locks), 'no key has two holders');
      this.branchBytes += branchBytes(branch);
    }
  }

  /** Drops a transaction whose locks have been released. */
  remove({ id, requestKey, branches }: Transaction): void {
    this.transactions.delete(id);
    this.idsByRequestKey.delete(requestKey);
    for (const branch of branches) {
      assert(branch.locks.length === 0, 'a finished transaction holds no lock');
      this.branchBytes -= branchBytes(branch);
    }
  }
}
