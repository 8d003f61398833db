/** The lock path: begin, two branches of two keys on two resources, commit, phase two. */
import { setTimeout as sleep } from 'node:timers/promises';
import { build, type Histogram } from 'hdr-histogram-js';
import { QuorateError, type Client, type Resource } from '../src/client/index.js';
import { errorMessage } from '../src/common/error-message.js';

export interface Percentiles {
  readonly p50: number;
  readonly p90: number;
  readonly p99: number;
  readonly p999: number;
  readonly max: number;
}

export interface LocksResult {
  readonly callers: number;
  /** From the first begin until the cluster has recorded the last phase two. */
  readonly seconds: number;
  /** Those whose two branches have both had their phase two. */
  readonly transactions: number;
  readonly transactionsPerSecond: number;
  /** From begin until commit returns. */
  readonly commitLatencyMs: Percentiles;
  /** From begin until both branches have committed. */
  readonly phaseTwoLatencyMs: Percentiles;
  /** Transactions that rolled back since another held one of their random keys. */
  readonly conflicts: number;
  readonly errors: number;
  readonly firstError: string | null;
}

const KEY_SPACE = 10_000_000;
const PHASE_TWO_LIMIT_MS = 30_000;
const PAUSE_AFTER_ERROR_MS = 50;
/** Each resource has a bit, since phase two may be delivered twice. */
const [ORDERS, STOCK] = [0b01, 0b10];

const randomKey = (): string => `account:${Math.floor(Math.random() * KEY_SPACE)}`;

function recordSince(histogram: Histogram, beganMs: number): void {
  histogram.recordValue(Math.round((performance.now() - beganMs) * 1000));
}

function percentiles(microseconds: Histogram): Percentiles {
  const at = (percent: number): number => microseconds.getValueAtPercentile(percent) / 1000;
  return { p50: at(50), p90: at(90), p99: at(99), p999: at(99.9), max: at(100) };
}

/** What one run has seen so far. */
class Tally {
  readonly unfinished = new Map<string, { readonly beganMs: number; committed: number }>();
  readonly commitLatency = build();
  readonly phaseTwoLatency = build();
  conflicts = 0;
  errors = 0;
  firstError: string | null = null;

  branchCommitted(xid: string, resourceBit: number): void {
    const transaction = this.unfinished.get(xid);
    if (transaction === undefined) return;
    transaction.committed |= resourceBit;
    if (transaction.committed !== (ORDERS | STOCK)) return;
    this.unfinished.delete(xid);
    recordSince(this.phaseTwoLatency, transaction.beganMs);
  }

  failed(error: unknown, count = 1): void {
    this.errors += count;
    this.firstError ??= errorMessage(error);
  }
}

export class LocksDriver {
  readonly #client: Client;
  readonly #resources: Promise<[Resource, Resource]>;
  #tally = new Tally();
  #endMs = 0;

  constructor(client: Client) {
    const open = (name: string, bit: number): Promise<Resource> =>
      client.resource(
        name,
        { commit: ({ xid }) => this.#tally.branchCommitted(xid, bit), rollback: () => undefined },
        { releaseLocksOnCommit: true },
      );
    this.#client = client;
    // Fixed names let a later run finish what a killed one left behind.
    this.#resources = Promise.all([open('bench-orders', ORDERS), open('bench-stock', STOCK)]);
  }

  /** Each caller starts its next transaction as soon as its last commit has returned. */
  async run(callers: number, seconds: number): Promise<LocksResult> {
    const [orders, stock] = await this.#resources;
    const tally = (this.#tally = new Tally());
    const startMs = performance.now();
    this.#endMs = startMs + seconds * 1000;
    await Promise.all(Array.from({ length: callers }, () => this.#call(orders, stock, tally)));

    const giveUpAtMs = performance.now() + PHASE_TWO_LIMIT_MS;
    while (tally.unfinished.size > 0 && performance.now() < giveUpAtMs) await sleep(1);
    if (tally.unfinished.size > 0) {
      tally.failed('A committed transaction got no phase two.', tally.unfinished.size);
    }

    const elapsedMs = performance.now() - startMs;
    const transactions = tally.phaseTwoLatency.totalCount;
    return {
      callers,
      seconds: Math.round(elapsedMs) / 1000,
      transactions,
      transactionsPerSecond: Math.round((transactions * 1000) / elapsedMs),
      commitLatencyMs: percentiles(tally.commitLatency),
      phaseTwoLatencyMs: percentiles(tally.phaseTwoLatency),
      conflicts: tally.conflicts,
      errors: tally.errors,
      firstError: tally.firstError,
    };
  }

  /** Lets the callers finish the transactions that they are in, and start no more. */
  stop(): void {
    this.#endMs = 0;
  }

  async #call(orders: Resource, stock: Resource, tally: Tally): Promise<void> {
    let lastCommitted: string | undefined;
    for (let beganMs = performance.now(); beganMs < this.#endMs; beganMs = performance.now()) {
      let transaction;
      try {
        transaction = await this.#client.begin();
        const { xid } = transaction;
        tally.unfinished.set(xid, { beganMs, committed: 0 });
        await orders.register(xid, { locks: [randomKey(), randomKey()] });
        await stock.register(xid, { locks: [randomKey(), randomKey()] });
        await transaction.commit();
        recordSince(tally.commitLatency, beganMs);
        lastCommitted = xid;
      } catch (error) {
        const conflict = error instanceof QuorateError && error.code === 'LOCK_CONFLICT';
        if (conflict) tally.conflicts++;
        else tally.failed(error);
        if (transaction) tally.unfinished.delete(transaction.xid);
        await transaction?.rollback().catch((failure: unknown) => {
          if (conflict) tally.failed(failure);
        });
        if (!conflict) await sleep(PAUSE_AFTER_ERROR_MS);
      }
    }
    if (lastCommitted === undefined) return;
    await this.#client
      .waitFor(lastCommitted, { timeoutMs: PHASE_TWO_LIMIT_MS })
      .catch((error: unknown) => tally.failed(error));
  }
}
