import type { Coordinator, Observer } from '../../coordinator/coordinator.js';
import type { LockGroup } from '../../coordinator/lock-table.js';
import { isSaga, runOf } from '../../coordinator/saga-rules.js';
import {
  dueBranches,
  isUndecided,
  standingOf,
  type Branch,
  type Transaction,
} from '../../coordinator/transaction.js';
import type { ClientBatch, ServerBatch } from '../../protocol/wire.js';
import type { LogPosition } from '../../raft/ports.js';
import type { Replica } from '../../raft/replica.js';
import type { Duties } from './duties.js';
import { LeaderSession } from './leader-session.js';
import { LockQueue } from './lock-queue.js';
import { serve } from './operations.js';
import { PhaseTwo } from './phase-two.js';
import type { Channel, Log, NodeRuntime } from './ports.js';
import { Proposals } from './proposals.js';
import type { NodeSettings } from './settings.js';
import type { Tallies } from './tallies.js';
import { Timers } from './timers.js';
import { Watchers } from './watchers.js';

/** Outcomes and ended sagas are forgotten in this many steps per retention period. */
const FORGETTING_STEPS = 60;

const needsAttention = (transaction: Transaction): boolean =>
  standingOf(transaction).status === 'needs-attention';

interface LeaderOptions {
  readonly clusterId: string;
  readonly coordinator: Coordinator;
  readonly replica: Pick<Replica, 'canPropose' | 'propose' | 'read'>;
  readonly runtime: NodeRuntime;
  readonly settings: NodeSettings;
  readonly log: Log;
  readonly tallies: Tallies;
  /** Called if `ready` turns true after the start. */
  readonly onReady: () => void;
}

/**
 * One term as leader: it turns requests into commands, and does what follows from the state, which
 * is timeouts, lock queues and phase two. It keeps nothing that the next leader cannot rebuild.
 */
export class Leader implements Duties, Observer {
  readonly coordinator: Coordinator;
  readonly settings: NodeSettings;
  readonly proposals: Proposals;
  readonly lockQueue: LockQueue;
  readonly phaseTwo: PhaseTwo;
  readonly watchers: Watchers;
  readonly tallies: Tallies;
  /** The ids of the transactions that wait for an operator. */
  readonly needingAttention = new Set<number>();
  readonly #options: LeaderOptions;
  readonly #sessions = new Set<LeaderSession>();
  readonly #deadlines = new Timers<number>();
  readonly #clockOffsetMs: number;
  #nextForgettingMs = 0;
  #nextSagaForgettingMs = 0;

  constructor(options: LeaderOptions) {
    const { coordinator, replica, runtime, settings, clusterId, tallies } = options;
    this.#options = options;
    this.coordinator = coordinator;
    this.settings = settings;
    this.tallies = tallies;
    // The wall clock is read once a term, so a step in it cannot time transactions out. If it is
    // behind the log's time, the log's time goes on from where it is rather than standing still.
    this.#clockOffsetMs =
      Math.max(runtime.wallClockMs(), coordinator.nowMs) - runtime.monotonicMs();

    const nowMs = (): number => this.nowMs();
    this.proposals = new Proposals(replica, runtime, nowMs);
    this.lockQueue = new LockQueue(coordinator, nowMs, settings.lockWaiters, tallies);
    this.watchers = new Watchers(coordinator, nowMs);
    this.phaseTwo = new PhaseTwo({
      settings,
      nowMs,
      tallies,
      xid: (transactionId) => coordinator.xid(transactionId),
      submit: (command) => this.proposals.submit(command),
    });

    coordinator.observer = this;
    if (!this.ready) this.proposals.submit({ kind: 'adopt', clusterId }, options.onReady);
    for (const transaction of coordinator.transactions.values()) {
      if (isUndecided(transaction)) this.#deadlines.set(transaction.id, transaction.deadlineMs);
      for (const branch of dueBranches(transaction)) this.phaseTwo.add(transaction, branch);
      if (needsAttention(transaction)) this.needingAttention.add(transaction.id);
    }
  }

  /** False until a new or restored cluster has adopted its state. */
  get ready(): boolean {
    return this.coordinator.clusterId === this.#options.clusterId;
  }

  nowMs(): number {
    return Math.floor(this.#options.runtime.monotonicMs() + this.#clockOffsetMs);
  }

  accept(client: Channel<ServerBatch>): Channel<ClientBatch> {
    const session = new LeaderSession(client, this.#options.runtime, this.tallies);
    this.#sessions.add(session);
    return { send: (batch) => this.#receive(session, batch), close: () => this.#drop(session) };
  }

  /** Applies an entry if it is one of this leader's own, which then needs no decoding. */
  applyOwn(position: LogPosition): boolean {
    const committed = this.proposals.takeCommitted(position);
    if (!committed) return false;
    this.tallies.commitTimes.add(this.nowMs() - committed.timeMs);
    const { commands, callbacks } = committed.proposal;
    commands.forEach((command, index) => {
      const result = this.coordinator.apply(command, committed.timeMs);
      callbacks[index]?.(result);
      this.lockQueue.advance();
    });
    return true;
  }

  afterReadBarrier(session: LeaderSession, answer: () => void): void {
    this.#options.replica.read((confirmed) => {
      if (session.closed) return;
      // Closing makes the relay send everything again, to whoever leads now.
      if (confirmed) answer();
      else this.#drop(session);
    });
  }

  tick(): void {
    const nowMs = this.nowMs();
    for (const transactionId of this.#deadlines.takeDue(nowMs)) {
      this.proposals.submit({ kind: 'expire', transactionId });
    }
    this.lockQueue.tick();
    this.watchers.tick();
    this.phaseTwo.tick();
    this.tallies.contention.tick(nowMs);
    if (nowMs >= this.#nextForgettingMs) this.#forgetOldOutcomes(nowMs);
    if (nowMs >= this.#nextSagaForgettingMs) this.#forgetOldSagas(nowMs);
    this.proposals.flushSoon();
  }

  /** Ends the term. Whatever is unanswered is sent again by the relays. */
  stop(): void {
    this.coordinator.observer = undefined;
    this.proposals.stop();
    const sessions = [...this.#sessions];
    this.#sessions.clear();
    for (const session of sessions) session.close();
  }

  transactionChanged(id: number, before?: Transaction, after?: Transaction): void {
    if (before && isUndecided(before)) this.#deadlines.cancel(id, before.deadlineMs);
    if (after && isUndecided(after)) this.#deadlines.set(id, after.deadlineMs);
    this.#count(id, before, after);
    if (!before) return;
    if (isSaga(before) && (!after || dueBranches(after).length === 0)) {
      this.phaseTwo.withdraw(runOf(before).id);
    }
    this.lockQueue.transactionClosed(id, after);
    this.watchers.transactionChanged(id);
    if (after && needsAttention(after)) this.#askForAttention(after);
    else if (this.needingAttention.size > 0) this.needingAttention.delete(id);
  }

  branchDue(transaction: Transaction, branch: Branch): void {
    this.phaseTwo.add(transaction, branch);
  }

  locksReleased(locks: readonly LockGroup[]): void {
    this.lockQueue.locksReleased(locks);
  }

  #receive(session: LeaderSession, { announcement, results, requests }: ClientBatch): void {
    if (session.closed) return;
    // Results come first, since a client that withdraws a resource sends its last ones with that.
    if (results.length > 0) this.phaseTwo.receive(session, results);
    if (announcement) {
      session.clientId = announcement.clientId;
      this.phaseTwo.announce(session, announcement.resources);
    }
    for (const request of requests) serve(this, session, request);
  }

  #drop(session: LeaderSession): void {
    if (!this.#sessions.delete(session)) return;
    session.close();
    for (const request of session.held) request.cancel();
    this.phaseTwo.announce(session, []);
  }

  #forgetOldOutcomes(nowMs: number): void {
    const { outcomeRetentionMs } = this.settings;
    this.#nextForgettingMs = nowMs + outcomeRetentionMs / FORGETTING_STEPS;
    const beforeMs = nowMs - outcomeRetentionMs;
    if (this.coordinator.outcomes.hasOlderThan(beforeMs)) {
      this.proposals.submit({ kind: 'forget-outcomes', beforeMs });
    }
  }

  #forgetOldSagas(nowMs: number): void {
    const { sagaRetentionMs, anonymousSagaRetentionMs } = this.settings;
    const shorterMs = Math.min(sagaRetentionMs, anonymousSagaRetentionMs);
    this.#nextSagaForgettingMs = nowMs + shorterMs / FORGETTING_STEPS;
    const cutoffs = {
      chosenBeforeMs: nowMs - sagaRetentionMs,
      othersBeforeMs: nowMs - anonymousSagaRetentionMs,
    };
    if (this.coordinator.sagas.hasOlderThan(cutoffs)) {
      this.proposals.submit({ kind: 'forget-sagas', ...cutoffs });
    }
  }

  #count(id: number, before: Transaction | undefined, after: Transaction | undefined): void {
    const { tallies, coordinator } = this;
    if (!before) tallies.begun++;
    if (!before || before.phase.kind === 'decided') return;
    const outcome = after?.phase.kind === 'decided' ? after.phase.outcome : undefined;
    const decided = after ? outcome : coordinator.outcomes.get(id);
    if (!decided) return;
    tallies.decided[decided]++;
    tallies.transactionTimes.add(coordinator.nowMs - before.beganMs);
  }

  #askForAttention({ id, name, branches }: Transaction): void {
    this.needingAttention.add(id);
    const cause =
      branches.find((branch) => branch.stall)?.stall?.error ?? 'in doubt after a restore';
    this.#options.log.warn(
      { xid: this.coordinator.xid(id), transactionName: name, cause },
      'A transaction needs attention, and keeps its locks until an operator acts',
    );
  }
}
