import { assert, required } from '../common/assert.js';

/** The transactions from `firstId` on were begun by the cluster with this id. */
interface Era {
  readonly clusterId: string;
  readonly firstId: number;
}

export interface IdState {
  readonly eras: readonly Era[];
  readonly lastTransactionId: number;
  readonly lastBranchId: number;
}

/** The start of 2025. */
const BRANCH_ID_EPOCH_MS = 1_735_689_600_000;
const BRANCH_IDS_PER_MS = 1024;
const ZERO = '0'.charCodeAt(0);

/**
 * Hands out ids. An XID is `<cluster id>-<sequence number>`: the random cluster id keeps it apart
 * from those of every other, earlier or restored cluster.
 */
export class Ids {
  #eras: readonly Era[];
  #lastTransactionId: number;
  #lastBranchId: number;

  constructor(state: IdState = { eras: [], lastTransactionId: 0, lastBranchId: 0 }) {
    this.#eras = state.eras;
    this.#lastTransactionId = state.lastTransactionId;
    this.#lastBranchId = state.lastBranchId;
  }

  /** The cluster that issues XIDs now. */
  get clusterId(): string | undefined {
    return this.#eras.at(-1)?.clusterId;
  }

  startEra(clusterId: string): void {
    this.#eras = [...this.#eras, { clusterId, firstId: this.#lastTransactionId + 1 }];
  }

  nextTransactionId(): number {
    assert(this.#eras.length > 0, 'a cluster adopts the state before it begins a transaction');
    return ++this.#lastTransactionId;
  }

  /**
   * Branch ids follow the clock, because some undo tables are keyed by them alone and outlive the
   * cluster that wrote them. They stay below 2^53 until about the year 2300.
   */
  nextBranchId(nowMs: number): number {
    const byClock = (nowMs - BRANCH_ID_EPOCH_MS) * BRANCH_IDS_PER_MS;
    this.#lastBranchId = Math.max(this.#lastBranchId + 1, byClock);
    return this.#lastBranchId;
  }

  xid(transactionId: number): string {
    return `${required(this.#eraOf(transactionId), 'an era').clusterId}-${transactionId}`;
  }

  /** The id behind an XID, if this state issued it. */
  transactionId(xid: string): number | undefined {
    const dash = xid.lastIndexOf('-');
    if (xid.charCodeAt(dash + 1) === ZERO) return undefined;
    let id = 0;
    for (let position = dash + 1; position < xid.length; position++) {
      const digit = xid.charCodeAt(position) - ZERO;
      if (digit < 0 || digit > 9) return undefined;
      id = id * 10 + digit;
    }
    if (id > this.#lastTransactionId) return undefined;
    const clusterId = this.#eraOf(id)?.clusterId;
    return clusterId?.length === dash && xid.startsWith(clusterId) ? id : undefined;
  }

  capture(): IdState {
    return {
      eras: this.#eras,
      lastTransactionId: this.#lastTransactionId,
      lastBranchId: this.#lastBranchId,
    };
  }

  #eraOf(transactionId: number): Era | undefined {
    return this.#eras.findLast((era) => era.firstId <= transactionId);
  }
}
