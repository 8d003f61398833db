import { assert } from '../common/assert.js';
import type { Context } from './context.js';
import type {
  AppendAccepted,
  AppendRejected,
  HeartbeatReply,
  SnapshotProgress,
} from './messages.js';
import type { Entry, NodeId } from './ports.js';
import type { PeerStatus } from './results.js';
import { SnapshotSender } from './snapshot-sender.js';

type FollowerReply = AppendAccepted | AppendRejected | HeartbeatReply | SnapshotProgress;

type Mode =
  /** Where the two logs part is unknown, so one append is sent at a time. */
  | { readonly kind: 'probing'; sent: boolean }
  | { readonly kind: 'replicating'; inflight: { lastIndex: number; bytes: number }[] }
  | { readonly kind: 'snapshot'; readonly sender: SnapshotSender };

/** The leader's view of one follower, and the flow of the log to it. */
export class Progress {
  readonly id: NodeId;
  readonly #context: Context;
  #mode: Mode = { kind: 'probing', sent: false };
  #matchIndex = 0;
  #nextIndex: number;
  #round = 0;
  #connected = false;
  /** Starts at the present, so that a new member's silence so far does not depose the leader. */
  #heardAtMs: number;
  #movedAtMs: number;

  constructor(context: Context, id: NodeId, nextIndex: number) {
    this.id = id;
    this.#context = context;
    this.#nextIndex = nextIndex;
    this.#heardAtMs = this.#movedAtMs = context.scheduler.nowMs;
  }

  get matchIndex(): number {
    return this.#matchIndex;
  }

  /** The latest heartbeat round that it has answered. */
  get round(): number {
    return this.#round;
  }

  get silentMs(): number {
    return this.#context.scheduler.nowMs - this.#heardAtMs;
  }

  get answering(): boolean {
    return this.#connected && this.silentMs < this.#context.settings.electionTimeoutMs;
  }

  status(): PeerStatus {
    return {
      id: this.id,
      state: this.#mode.kind,
      matchIndex: this.#matchIndex,
      inflightBytes: this.#inflightBytes(),
      silentMs: Math.round(this.silentMs),
    };
  }

  onConnectionLost(): void {
    this.#connected = false;
  }

  onReply(reply: FollowerReply): void {
    this.#connected = true;
    this.#heardAtMs = this.#context.scheduler.nowMs;
    switch (reply.kind) {
      case 'append-accepted':
        return this.#onAccepted(reply);
      case 'append-rejected':
        return this.#onRejected(reply);
      case 'heartbeat-reply':
        this.#round = Math.max(this.#round, reply.round);
        return this.#retryIfStuck();
      case 'snapshot-progress':
        if (this.#mode.kind === 'snapshot') this.#mode.sender.onProgress(reply);
    }
  }

  sendHeartbeat(round: number): void {
    const { log, send } = this.#context;
    const commitIndex = Math.min(log.commitIndex, this.#matchIndex);
    send(this.id, { kind: 'heartbeat', commitIndex, round });
  }

  /** Sends as much of what the follower lacks as the limits allow. */
  replicate(): void {
    const { log, settings } = this.#context;
    const mode = this.#mode;
    if (mode.kind === 'snapshot') {
      // An open snapshot pins disk space, and will be out of date when the follower returns.
      if (!this.answering) this.#enter({ kind: 'probing', sent: false });
    } else if (this.#nextIndex <= log.baseIndex) {
      if (!this.answering) return;
      this.#enter({ kind: 'snapshot', sender: new SnapshotSender(this.#context, this.id) });
    } else if (mode.kind === 'probing') {
      if (!mode.sent) this.#sendAppend(log.slice(this.#nextIndex, settings.maxAppendBytes));
      mode.sent = true;
    } else {
      while (
        this.#nextIndex <= log.lastIndex &&
        mode.inflight.length < settings.maxInflightAppends &&
        this.#inflightBytes() < settings.maxInflightBytes
      ) {
        const entries = log.slice(this.#nextIndex, settings.maxAppendBytes);
        const lastIndex = this.#nextIndex + entries.length - 1;
        this.#sendAppend(entries);
        mode.inflight.push({ lastIndex, bytes: log.bytesBetween(this.#nextIndex - 1, lastIndex) });
        this.#nextIndex = lastIndex + 1;
      }
    }
  }

  close(): void {
    if (this.#mode.kind === 'snapshot') this.#mode.sender.close();
  }

  #onAccepted({ matchIndex }: AppendAccepted): void {
    const { log, scheduler } = this.#context;
    assert(matchIndex <= log.lastIndex, 'a follower accepts only what the leader has');
    if (matchIndex > this.#matchIndex) {
      this.#matchIndex = matchIndex;
      this.#movedAtMs = scheduler.nowMs;
    }
    const mode = this.#mode;
    if (mode.kind === 'replicating') {
      mode.inflight = mode.inflight.filter((append) => append.lastIndex > matchIndex);
      this.#nextIndex = Math.max(this.#nextIndex, matchIndex + 1);
      return;
    }
    const neededIndex =
      mode.kind === 'probing' ? this.#nextIndex - 1 : Math.min(mode.sender.index, log.baseIndex);
    if (matchIndex < neededIndex) return;
    this.#nextIndex = this.#matchIndex + 1;
    this.#enter({ kind: 'replicating', inflight: [] });
  }

  #onRejected({ rejectedIndex, hint }: AppendRejected): void {
    const { kind } = this.#mode;
    const current =
      kind === 'probing' ? rejectedIndex === this.#nextIndex - 1 : kind === 'replicating';
    if (!current || rejectedIndex <= this.#matchIndex) return;
    this.#nextIndex = Math.max(this.#context.log.lastPossibleMatch(hint), this.#matchIndex) + 1;
    this.#enter({ kind: 'probing', sent: false });
  }

  /**
   * The follower is alive, so if it makes no headway something was lost, or it is slow. An append
   * with no entries finds out which, without adding to a slow follower's queue.
   */
  #retryIfStuck(): void {
    const { log, scheduler, settings } = this.#context;
    if (this.#mode.kind === 'snapshot') {
      this.#mode.sender.retryIfStuck();
    } else if (
      this.#matchIndex < log.lastIndex &&
      this.#nextIndex > log.baseIndex &&
      scheduler.nowMs - this.#movedAtMs >= settings.heartbeatIntervalMs
    ) {
      this.#movedAtMs = scheduler.nowMs;
      this.#sendAppend([]);
    }
  }

  #sendAppend(entries: readonly Entry[]): void {
    const { log, send } = this.#context;
    const previous = log.positionAt(this.#nextIndex - 1);
    send(this.id, { kind: 'append', previous, entries, commitIndex: log.commitIndex });
  }

  #enter(mode: Mode): void {
    this.close();
    this.#mode = mode;
  }

  #inflightBytes(): number {
    if (this.#mode.kind !== 'replicating') return 0;
    return this.#mode.inflight.reduce((total, append) => total + append.bytes, 0);
  }
}
