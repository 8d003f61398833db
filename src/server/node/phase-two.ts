import { ChurnMap } from '../../common/churn-map.js';
import { getOrAdd } from '../../common/get-or-add.js';
import { toBuffer } from '../../common/to-buffer.js';
import type { Command } from '../../coordinator/commands.js';
import { NO_DATA } from '../../coordinator/packing.js';
import { isRollingBack, type Branch, type Transaction } from '../../coordinator/transaction.js';
import { limits } from '../../protocol/limits.js';
import { Decision, TaskOutcome, type TaskResult } from '../../protocol/wire.js';
import type { LeaderSession } from './leader-session.js';
import type { NodeSettings } from './settings.js';
import type { Tallies } from './tallies.js';
import { cut } from './text.js';
import { Timers } from './timers.js';
import { toOverride } from './translate.js';

/**
 * What this leader has seen of one branch's phase two. It starts afresh with each leader. For a
 * saga, it is what the runner last said of the step or compensation that it is retrying.
 */
export interface Attempts {
  readonly attempts: number;
  readonly lastError: string | undefined;
}

interface Job {
  readonly transactionId: number;
  readonly xid: string;
  readonly decision: Decision;
  readonly branch: Branch;
  readonly data: Uint8Array;
  readonly pool: Pool;
  /** Only a saga's run has one. While it is held, the job stays with its runner. */
  lease: 'free' | 'held' | undefined;
  attempts: number;
  lastError: string | undefined;
  /** Who has it in hand. Without one, it is ready, pausing, or waiting for its lease to end. */
  worker: Worker | undefined;
  /** When its worker's time is up, or its pause ends. */
  untilMs: number;
}

/** One session's share of one resource. */
interface Worker {
  readonly session: LeaderSession;
  readonly pool: Pool;
  /** By branch id, oldest first. */
  readonly jobs: ChurnMap<number, Job>;
  bytes: number;
}

/** Everything about one resource, so that a slow resource delays no other. */
interface Pool {
  readonly resource: string;
  readonly workers: Worker[];
  readonly ready: Set<Job>;
  jobCount: number;
  /** How many of the jobs are runs of sagas. */
  runCount: number;
}

interface PhaseTwoOptions {
  readonly settings: NodeSettings;
  readonly nowMs: () => number;
  readonly tallies: Tallies;
  readonly xid: (transactionId: number) => string;
  readonly submit: (command: Command) => void;
}

/**
 * Hands each due branch to a session that announced its resource, until one reports it done. A
 * saga's run is handed out the same way, but is then held by a lease and ended through the log.
 */
export class PhaseTwo {
  readonly #options: PhaseTwoOptions;
  readonly #jobs = new ChurnMap<number, Job>();
  readonly #pools = new Map<string, Pool>();
  readonly #workers = new Map<LeaderSession, Worker[]>();
  readonly #pauses = new Timers<Job>();

  constructor(options: PhaseTwoOptions) {
    this.#options = options;
  }

  /** The number of a resource's branches whose phase two is due and not done. */
  backlog(resource: string): number {
    const pool = this.#pools.get(resource);
    return pool ? pool.jobCount - pool.runCount : 0;
  }

  /** The backlog of all resources, the part of it that no session serves, and the sagas that run. */
  totals(): { backlog: number; unserved: number; sagas: number } {
    const totals = { backlog: 0, unserved: 0, sagas: 0 };
    for (const { jobCount, runCount, workers } of this.#pools.values()) {
      totals.backlog += jobCount - runCount;
      if (workers.length === 0) totals.unserved += jobCount - runCount;
      totals.sagas += runCount;
    }
    return totals;
  }

  /** Whether any session has announced the resource. */
  isServed(resource: string): boolean {
    return (this.#pools.get(resource)?.workers.length ?? 0) > 0;
  }

  attemptsOf(branchId: number): Attempts | undefined {
    return this.#jobs.get(branchId);
  }

  add(transaction: Transaction, branch: Branch): void {
    if (this.#jobs.has(branch.id)) return;
    const { saga } = transaction;
    const decision = isRollingBack(transaction) ? Decision.ROLLBACK : Decision.COMMIT;
    const job: Job = {
      transactionId: transaction.id,
      xid: this.#options.xid(transaction.id),
      decision: saga ? Decision.UNSPECIFIED : decision,
      branch,
      data: saga ? NO_DATA : branch.data,
      pool: this.#pool(branch.resource),
      lease: saga && 'free',
      attempts: 0,
      lastError: undefined,
      worker: undefined,
      untilMs: 0,
    };
    this.#jobs.set(branch.id, job);
    job.pool.jobCount++;
    if (saga) job.pool.runCount++;
    // The runner that an earlier leader knew gets a whole lease to find this one.
    if (saga?.claimKey) this.#hold(job, undefined);
    else this.#offer(job);
  }

  isLeased(branchId: number): boolean {
    return this.#jobs.get(branchId)?.lease === 'held';
  }

  /** Starts or renews the lease on a saga's run, whose runner has spoken on this session. */
  lease(branchId: number, session: LeaderSession, trouble?: Attempts): void {
    const job = this.#jobs.get(branchId);
    if (!job) return;
    this.#hold(
      job,
      job.pool.workers.find((worker) => worker.session === session),
    );
    Object.assign(job, trouble);
  }

  /** Takes a job from whoever has it, and offers it to the next instance. */
  release(branchId: number): void {
    const job = this.#jobs.get(branchId);
    if (!job) return;
    this.#takeBack(job);
    this.#offer(job);
  }

  /** Drops the run of a saga that has ended or needs attention. */
  withdraw(branchId: number): void {
    const job = this.#jobs.get(branchId);
    if (job) this.#drop(job);
  }

  /** Sets the resources that a session serves. What it held for any other goes to someone else. */
  announce(session: LeaderSession, resources: readonly string[]): void {
    const unclaimed = new Set(resources);
    const workers: Worker[] = [];
    for (const worker of this.#workers.get(session) ?? []) {
      if (unclaimed.delete(worker.pool.resource)) workers.push(worker);
      else this.#dismiss(worker);
    }
    for (const resource of unclaimed) {
      const worker: Worker = {
        session,
        pool: this.#pool(resource),
        jobs: new ChurnMap(),
        bytes: 0,
      };
      workers.push(worker);
      worker.pool.workers.push(worker);
      this.#offerReady(worker.pool);
    }
    if (workers.length > 0) this.#workers.set(session, workers);
    else this.#workers.delete(session);
  }

  receive(session: LeaderSession, results: readonly TaskResult[]): void {
    const pools = new Set<Pool>();
    for (const result of results) {
      const job = this.#jobs.get(result.branchId);
      // Done is true whoever says it. A failure from an earlier holder says nothing of this attempt.
      if (!job || (result.outcome !== TaskOutcome.DONE && job.worker?.session !== session))
        continue;
      this.#conclude(job, result);
      if (job.pool.ready.size > 0) pools.add(job.pool);
    }
    for (const pool of pools) this.#offerReady(pool);
  }

  tick(): void {
    const nowMs = this.#options.nowMs();
    for (const job of this.#pauses.takeDue(nowMs)) this.#offer(job);
    for (const pool of this.#pools.values()) {
      if (pool.jobCount === 0) continue;
      for (const worker of pool.workers) {
        for (const job of worker.jobs.values()) {
          if (job.untilMs > nowMs) break;
          if (job.lease) this.release(job.branch.id);
          else this.#pause(job, `No result after ${this.#options.settings.taskTimeoutMs} ms.`);
        }
      }
      this.#offerReady(pool);
    }
  }

  #conclude(job: Job, { outcome, branchId, error, evidence }: TaskResult): void {
    const { transactionId } = job;
    if (job.lease) {
      // A result has no token, so it can do no more than turn the invitation down.
      if (job.lease === 'free') this.#pause(job, cut(error, limits.errorLength));
    } else if (outcome === TaskOutcome.DONE) {
      this.#drop(job);
      this.#options.submit({ kind: 'finish-branch', transactionId, branchId });
    } else if (outcome === TaskOutcome.NEEDS_ATTENTION) {
      this.#drop(job);
      const stall = {
        error: cut(error, limits.errorLength),
        evidence: cut(evidence, limits.evidenceLength),
      };
      this.#options.submit({ kind: 'stall-branch', transactionId, branchId, stall });
    } else {
      this.#pause(job, cut(error, limits.errorLength));
    }
  }

  /** Assigns a job, or puts it in line behind those that already wait for a worker. */
  #offer(job: Job): void {
    job.lease &&= 'free';
    if (job.pool.ready.size > 0 || !this.#assign(job)) job.pool.ready.add(job);
  }

  #offerReady(pool: Pool): void {
    for (const job of pool.ready) {
      if (!this.#assign(job)) return;
      pool.ready.delete(job);
    }
  }

  #assign(job: Job): boolean {
    const worker = this.#chooseWorker(job);
    if (!worker) return false;
    const { branch } = job;
    const { sagaLeaseMs, taskTimeoutMs } = this.#options.settings;
    job.worker = worker;
    job.attempts++;
    job.untilMs = this.#options.nowMs() + (job.lease ? sagaLeaseMs : taskTimeoutMs);
    worker.jobs.set(job.branch.id, job);
    worker.bytes += job.data.length;
    worker.session.assign({
      xid: job.xid,
      branchId: branch.id,
      resource: branch.resource,
      decision: job.decision,
      data: toBuffer(job.data),
      override: toOverride(branch.override),
    });
    return true;
  }

  /** A runner that is closing or reconnecting has no worker here, and holds its lease all the same. */
  #hold(job: Job, worker: Worker | undefined, forMs = this.#options.settings.sagaLeaseMs): void {
    this.#takeBack(job);
    job.lease = 'held';
    job.worker = worker;
    job.untilMs = this.#options.nowMs() + forMs;
    if (worker) worker.jobs.set(job.branch.id, job);
    else this.#pauses.set(job, job.untilMs);
  }

  /** First the client that registered the branch, and then each instance in turn. */
  #chooseWorker({ pool: { workers }, branch, attempts, lease }: Job): Worker | undefined {
    const { tasksPerWorker, sagasPerWorker, taskBytesPerWorker } = this.#options.settings;
    const capacity = lease ? sagasPerWorker : tasksPerWorker;
    const owner = workers.findLastIndex(({ session }) => session.clientId === branch.clientId);
    const first = (owner >= 0 ? owner : branch.id) + attempts;
    for (let offset = 0; offset < workers.length; offset++) {
      const worker = workers[(first + offset) % workers.length];
      if (worker && worker.jobs.size < capacity && worker.bytes < taskBytesPerWorker) {
        return worker;
      }
    }
    return undefined;
  }

  #pause(job: Job, error: string): void {
    const { firstRetryMs, lastRetryMs } = this.#options.settings;
    this.#takeBack(job);
    job.lastError = error;
    if (!job.lease) this.#options.tallies.phaseTwoRetries++;
    const pauseMs = Math.min(lastRetryMs, firstRetryMs * 2 ** (job.attempts - 1));
    job.untilMs = this.#options.nowMs() + pauseMs;
    this.#pauses.set(job, job.untilMs);
  }

  #takeBack(job: Job): void {
    const { worker } = job;
    if (worker) {
      worker.jobs.delete(job.branch.id);
      worker.bytes -= job.data.length;
      job.worker = undefined;
    } else if (!job.pool.ready.delete(job)) {
      this.#pauses.cancel(job, job.untilMs);
    }
  }

  #drop(job: Job): void {
    this.#takeBack(job);
    this.#jobs.delete(job.branch.id);
    job.pool.jobCount--;
    if (job.lease) job.pool.runCount--;
    this.#closeIfUnused(job.pool);
  }

  #dismiss(worker: Worker): void {
    const { pool } = worker;
    pool.workers.splice(pool.workers.indexOf(worker), 1);
    for (const job of worker.jobs.values()) {
      if (job.lease === 'held') this.#hold(job, undefined, job.untilMs - this.#options.nowMs());
      else this.release(job.branch.id);
    }
    this.#closeIfUnused(pool);
  }

  #pool(resource: string): Pool {
    return getOrAdd(this.#pools, resource, (): Pool => ({
      resource,
      workers: [],
      ready: new Set(),
      jobCount: 0,
      runCount: 0,
    }));
  }

  #closeIfUnused(pool: Pool): void {
    if (pool.jobCount === 0 && pool.workers.length === 0) this.#pools.delete(pool.resource);
  }
}
