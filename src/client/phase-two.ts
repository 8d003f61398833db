import { isThenable } from '../common/thenable.js';
import { Decision, Override, type Task, TaskOutcome, type TaskResult } from '../protocol/wire.js';
import { decodeData } from './branch-data.js';
import type { Connection } from './connection/connection.js';
import { unexpectedReply } from './connection/operations.js';
import type { Session } from './connection/session.js';
import { status } from './outcomes.js';
import { doneResult, failedResult, retryResult } from './task-result.js';
import { inRootSpan, isTracing, XID_ATTRIBUTE } from './tracing.js';
import type { Branch, ResourceHandlers } from './types.js';
import { until } from './until.js';

const BRANCHES_PER_GENERATION = 4096;
const CONFIRM_MS = 1000;

/** The latest delivery of a task whose handler is running. Its result is due there. */
interface Delivery {
  task: Task;
  session: Session;
}

/** Runs one resource's handlers, and knows which of them to wait for when it closes. */
export class PhaseTwo {
  readonly #connection: Connection;
  readonly #handlers: ResourceHandlers;
  readonly #running = new Map<number, Delivery>();
  // The XIDs of the branches registered here whose phase two has not come. It may go to another
  // instance and never come, so the older generation is dropped when the newer one is full.
  #expected = new Map<number, string>();
  #expectedEarlier = new Map<number, string>();
  #lastFinishedXid: string | undefined;
  #accepting = true;

  constructor(connection: Connection, handlers: ResourceHandlers) {
    this.#connection = connection;
    this.#handlers = handlers;
  }

  get accepting(): boolean {
    return this.#accepting;
  }

  isRunning(branchId: number): boolean {
    return this.#running.has(branchId);
  }

  expect(branchId: number, xid: string): void {
    if (this.#expected.size >= BRANCHES_PER_GENERATION) {
      this.#expectedEarlier = this.#expected;
      this.#expected = new Map();
    }
    this.#expected.set(branchId, xid);
  }

  forget(branchId: number): void {
    if (!this.#expected.delete(branchId)) this.#expectedEarlier.delete(branchId);
  }

  run(task: Task, session: Session): void {
    const running = this.#running.get(task.branchId);
    if (running) {
      running.session.runningTasks--;
      session.runningTasks++;
      running.session = session;
      running.task = task;
      return;
    }
    try {
      const returned = isTracing() ? this.#callInSpan(task) : this.#callHandler(task);
      if (isThenable(returned)) void this.#await(returned, task, session);
      else this.#finish(task, session, doneResult(task.branchId));
    } catch (error) {
      this.#finish(task, session, failedResult(task.branchId, error));
    }
  }

  async drain(deadlineMs: number): Promise<void> {
    await this.#awaitExpected(deadlineMs);
    this.#accepting = false;
    await this.#awaitRunning(deadlineMs);
  }

  /** Waits for the phase two of our own branches whose transactions are already decided. */
  async #awaitExpected(deadlineMs: number): Promise<void> {
    const branches = [...this.#expectedEarlier, ...this.#expected];
    const unsettled = new Set(branches.map(([, xid]) => xid));
    for (const xid of unsettled) {
      void this.#awaitFinish(xid, deadlineMs).then(() => unsettled.delete(xid));
    }
    const isDue = ([id, xid]: [number, string]): boolean =>
      unsettled.has(xid) && (this.#expected.has(id) || this.#expectedEarlier.has(id));
    await until(() => !branches.some(isDue), deadlineMs);
  }

  /** Waits for the running handlers, and for their results to reach the leader. */
  async #awaitRunning(deadlineMs: number): Promise<void> {
    await until(() => this.#running.size === 0, deadlineMs);
    const timeoutMs = Math.min(CONFIRM_MS, deadlineMs - performance.now());
    if (this.#lastFinishedXid === undefined || !this.#connection.view || timeoutMs <= 0) return;
    // Results are not acknowledged, but a session is ordered: the answer to a later request shows
    // that they arrived. If none comes, the worst that follows is that a handler runs again.
    await status(this.#connection, this.#lastFinishedXid, 0, timeoutMs).catch(() => undefined);
  }

  async #awaitFinish(xid: string, deadlineMs: number): Promise<void> {
    const remainingMs = (): number => Math.max(0, Math.ceil(deadlineMs - performance.now()));
    try {
      const now = await status(this.#connection, xid, 0, remainingMs());
      if (now !== 'committing' && now !== 'rolling-back') return;
      await status(this.#connection, xid, remainingMs(), 0);
    } catch {
      // The cluster keeps the branch for the next instance of this resource.
    }
  }

  #callInSpan(task: Task): unknown {
    const name = `quorate ${task.decision === Decision.COMMIT ? 'commit' : 'rollback'} branch`;
    const attributes = { [XID_ATTRIBUTE]: task.xid, 'quorate.resource': task.resource };
    return inRootSpan(name, attributes, () => this.#callHandler(task));
  }

  #callHandler({ xid, branchId, data, decision, override }: Task): unknown {
    let branch: Branch = { xid, branchId, data: decodeData(data) };
    if (override === Override.FORCE) branch = { ...branch, override: 'force' };
    else if (override === Override.KEEP) branch = { ...branch, override: 'keep' };
    else if (override !== Override.UNSPECIFIED) throw unexpectedReply(xid);

    if (decision === Decision.COMMIT) return this.#handlers.commit(branch);
    if (decision === Decision.ROLLBACK) return this.#handlers.rollback(branch);
    throw unexpectedReply(xid);
  }

  async #await(returned: PromiseLike<unknown>, task: Task, session: Session): Promise<void> {
    const { branchId } = task;
    const latest: Delivery = { task, session };
    this.#running.set(branchId, latest);
    session.runningTasks++;
    let result = doneResult(branchId);
    try {
      await returned;
    } catch (error) {
      result = failedResult(branchId, error);
    }
    this.#running.delete(branchId);
    latest.session.runningTasks--;
    if (!answers(task, result, latest.task)) {
      result = retryResult(branchId, 'An earlier handler for this branch was still running.');
    }
    this.#finish(task, latest.session, result);
  }

  /** A result for a session that is gone is dropped, and the leader offers the task again. */
  #finish(task: Task, session: Session, result: TaskResult): void {
    this.#lastFinishedXid = task.xid;
    session.sendResult(result);
  }
}

/** Whether the result of one delivery also answers a later one, which an operator may have changed. */
function answers(ran: Task, result: TaskResult, asked: Task): boolean {
  if (ran.xid !== asked.xid || ran.decision !== asked.decision) return false;
  return ran.override === asked.override || result.outcome === TaskOutcome.DONE;
}
