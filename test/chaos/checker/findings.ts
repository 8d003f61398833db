/** What the cluster and the databases hold once the faults are over. */
import type { TransactionStatus } from '../../../src/client/index.js';
import type { Failure } from '../history.js';
import type { Bank } from '../transfer.js';

export interface Account {
  readonly id: number;
  readonly balance: number;
  readonly reserved: number;
}

/** The row that a leg writes beside the balance. */
export interface Entry {
  readonly transfer: string;
  readonly state: 'reserved' | 'booked';
}

export interface Books {
  readonly accounts: readonly Account[];
  readonly entries: readonly Entry[];
}

export interface Replica {
  readonly id: string;
  /** By XID, what it answered while it led. */
  readonly statuses: ReadonlyMap<string, TransactionStatus>;
  /** Its locks and unfinished transactions, a sentence each. */
  readonly leftovers: readonly string[];
  /** A hash of the state in its data folder, at the same log entry for all, or why it does not load. */
  readonly storedState: string | Failure;
}

export interface Findings {
  readonly replicas: readonly [Replica, ...Replica[]];
  readonly books: Readonly<Record<Bank, Books>>;
  /** Undo records, unsettled tries and prepared XA branches, a sentence each. */
  readonly databaseLeftovers: readonly string[];
  /** The TMs and RMs that did not finish their work in time. */
  readonly stuck: readonly string[];
}
