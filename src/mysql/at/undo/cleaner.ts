import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from '../../../client/index.js';
import { Chore } from '../../../common/chore.js';
import type { PrivatePool } from '../../driver/private-pool.js';
import type { UndoLog } from './undo-log.js';
import type { BranchName } from './undo-record.js';

const BATCH_SIZE = 200;
/** How long the records of committed branches gather before one statement deletes them. */
const GATHER_MS = 10;
/** The same after a batch of several. Each batch costs a commit here and a log entry in the cluster. */
const BUSY_GATHER_MS = 50;
const BUSY_BATCH_SIZE = 3;
const SWEEP_INTERVAL_MS = 60_000;
const LEFTOVER_AGE_SECONDS = 60;
const MAX_BATCHES_PER_SWEEP = 50;

interface Batch {
  readonly branches: BranchName[];
  readonly deleted: Promise<void>;
}

/** Deletes the rows of undo_log that are no longer needed. */
export class Cleaner {
  readonly #client: Client;
  readonly #log: UndoLog;
  readonly #pool: PrivatePool;
  #gathering: Batch | undefined;
  #deleting: Promise<unknown> = Promise.resolve();
  #gatherMs = GATHER_MS;
  #sweeper: Chore | undefined;
  #sweptToId = 0;

  constructor(client: Client, log: UndoLog, pool: PrivatePool) {
    this.#client = client;
    this.#log = log;
    this.#pool = pool;
  }

  /** Deletes a finished branch's record. Batches go one at a time, leaving connections for undo. */
  discard(branch: BranchName): Promise<void> {
    if (this.#gathering === undefined || this.#gathering.branches.length >= BATCH_SIZE) {
      const branches: BranchName[] = [];
      const deleted = Promise.all([this.#deleting, sleep(this.#gatherMs)]).then(() =>
        this.#pool.use((link) => this.#log.delete(link, this.#close(branches))),
      );
      this.#deleting = deleted.catch(() => this.#close(branches));
      this.#gathering = { branches, deleted };
    }
    this.#gathering.branches.push(branch);
    return this.#gathering.deleted;
  }

  /** Sweeps now, and then from time to time. */
  start(): void {
    this.#sweeper = new Chore(SWEEP_INTERVAL_MS, (signal) => this.#sweep(signal));
  }

  async stop(): Promise<void> {
    this.#sweeper?.stop();
    await this.#deleting;
  }

  #close(branches: BranchName[]): BranchName[] {
    if (this.#gathering?.branches === branches) this.#gathering = undefined;
    this.#gatherMs = branches.length >= BUSY_BATCH_SIZE ? BUSY_GATHER_MS : GATHER_MS;
    return branches;
  }

  async #sweep(signal: AbortSignal): Promise<void> {
    for (const step of [() => this.#sweepGuards(), () => this.#sweepLeftovers()]) {
      for (let batch = 0; batch < MAX_BATCHES_PER_SWEEP && !signal.aborted; batch++) {
        if ((await step()) < BATCH_SIZE) break;
      }
    }
  }

  #sweepGuards(): Promise<number> {
    return this.#pool.use((link) => this.#log.deleteExpiredGuards(link, BATCH_SIZE));
  }

  /** A record goes only when its transaction's outcome is known, however old it is. */
  async #sweepLeftovers(): Promise<number> {
    const records = await this.#pool.use((link) =>
      this.#log.listOld(link, LEFTOVER_AGE_SECONDS, this.#sweptToId, BATCH_SIZE),
    );
    this.#sweptToId = records.length < BATCH_SIZE ? 0 : (records.at(-1)?.branchId ?? 0);
    await Promise.all(
      records.map(async (record) => {
        const status = await this.#client.status(record.xid).catch(() => 'unknown');
        if (status === 'committed' || status === 'rolled-back') await this.discard(record);
      }),
    );
    return records.length;
  }
}
