/** The JSON that passes between the web console and the node that serves it. */
import type { Action, DetailView, TransactionView } from './transaction-view.js';

export interface NodeRow {
  readonly id: string;
  readonly address: string;
  /** As `quorate status` names it. A node that does not answer is `unreachable`. */
  readonly role: string;
  readonly term: number | null;
  /** Committed entries that the leader does not know it to have. Null while there is no leader. */
  readonly lagEntries: number | null;
  readonly memoryBytes: number | null;
}

export interface ClusterReport {
  /** The node that answers. */
  readonly nodeId: string;
  readonly clusterId: string;
  readonly nodes: readonly NodeRow[];
}

/** The fields are those of `Activity` in admin.proto. */
export interface ActivityReport {
  readonly term: number;
  readonly timeMs: number;
  readonly committed: number;
  readonly rolledBack: number;
  readonly bucketsMs: readonly number[];
  readonly transactionTimes: readonly number[];
  readonly commitTimes: readonly number[];
  readonly unfinished: number;
  readonly needingAttention: number;
  readonly locksHeld: number;
  readonly lockWaiters: number;
  readonly phaseTwoBacklog: number;
  readonly contended: readonly {
    readonly scope: string;
    readonly key: string;
    readonly collisions: number;
    readonly waiterCount: number;
    readonly holderXid: string;
  }[];
}

export interface TransactionsReport {
  /** Those that need attention, and then the oldest. */
  readonly transactions: readonly TransactionView[];
  readonly unfinished: number;
}

/** What `GET api/NAME` answers. A failure is `{ error }`. */
export interface Reports {
  readonly cluster: ClusterReport;
  readonly activity: ActivityReport;
  readonly transactions: TransactionsReport;
  /** It takes `?xid=`. */
  readonly transaction: DetailView;
}

/** The body of `POST api/operate`, which answers as `transaction` does. */
export interface Order {
  readonly xid: string;
  readonly action: Action;
  readonly operator: string;
  readonly reason: string;
  /** The branch that the operator saw in need of attention, or 0. */
  readonly branchId: number;
}
