import { required } from '../common/assert.js';
import type { Applier } from './applier.js';
import type { Context } from './context.js';
import type { LogPosition, Member, NodeId } from './ports.js';
import { Progress } from './progress.js';
import { hasMajority, isMember, majorityValue } from './quorum.js';
import { ReadQueue } from './reads.js';

/** A write that takes this many election timeouts is hung, and not merely slow. */
const HUNG_DISK_TIMEOUTS = 5;

/** One term as leader: appends entries, replicates and commits them, and confirms reads. */
export class Leadership {
  readonly #context: Context;
  readonly #applier: Applier;
  readonly #followers = new Map<NodeId, Progress>();
  readonly #reads = new ReadQueue();
  /** The index of this term's first entry. */
  readonly #firstIndex: number;
  readonly #replicateSoon: () => void;
  readonly #startRoundSoon: () => void;
  #round = 0;
  #roundStartedAtMs: number;

  constructor(context: Context, applier: Applier) {
    const { log, scheduler, store } = context;
    this.#context = context;
    this.#applier = applier;
    this.#replicateSoon = scheduler.batched(() => this.replicate());
    this.#startRoundSoon = scheduler.batched(() => this.#startRound());
    this.#roundStartedAtMs = scheduler.nowMs;
    this.#firstIndex = log.lastIndex + 1;
    store.append({ kind: 'empty', index: this.#firstIndex, term: store.term });
    this.#trackMembers();
  }

  get followers(): ReadonlyMap<NodeId, Progress> {
    return this.#followers;
  }

  /** Until then the leader may not know all that earlier leaders committed. */
  get serving(): boolean {
    return this.#applier.appliedIndex >= this.#firstIndex;
  }

  get hasRoom(): boolean {
    const { log, settings, store } = this.#context;
    const doneIndex = Math.min(this.#applier.appliedIndex, store.syncedIndex);
    return log.bytesBetween(doneIndex, log.lastIndex) < settings.maxUncommittedBytes;
  }

  get hearsMajority(): boolean {
    const { id, log, settings } = this.#context;
    const limitMs = 1.5 * settings.electionTimeoutMs;
    return hasMajority(
      log.members,
      (voterId) => voterId === id || this.#follower(voterId).silentMs < limitMs,
    );
  }

  /** Such a leader would run out of room for proposals, while its heartbeats keep it in office. */
  get onlyOwnDiskHangs(): boolean {
    const { log, settings, store } = this.#context;
    const hung = store.writingForMs >= HUNG_DISK_TIMEOUTS * settings.electionTimeoutMs;
    return hung && log.commitIndex > store.syncedIndex;
  }

  appendCommand(data: Uint8Array): LogPosition {
    const { log, store } = this.#context;
    store.append({ kind: 'command', index: log.lastIndex + 1, term: store.term, data });
    this.#replicateSoon();
    return log.last;
  }

  appendMembers(members: readonly Member[]): void {
    const { log, store } = this.#context;
    store.append({ kind: 'members', index: log.lastIndex + 1, term: store.term, members });
    this.#trackMembers();
    this.#replicateSoon();
  }

  /** Asks for a heartbeat round, shared by all who ask in this turn, and returns its number. */
  requestRound(): number {
    this.#startRoundSoon();
    return this.#round + 1;
  }

  read(done: (confirmed: boolean) => void): void {
    const index = Math.max(this.#context.log.commitIndex, this.#firstIndex);
    this.#reads.add({ round: this.requestRound(), index, done });
  }

  tick(): void {
    const { scheduler, settings } = this.#context;
    if (scheduler.nowMs - this.#roundStartedAtMs >= settings.heartbeatIntervalMs) {
      this.#startRound();
    }
  }

  advanceCommit(): void {
    const { id, log, store } = this.#context;
    if (log.commitIndex === log.lastIndex) return;
    const index = majorityValue(log.members, (voterId) =>
      voterId === id ? store.syncedIndex : this.#follower(voterId).matchIndex,
    );
    // A majority holding an entry of an earlier term proves nothing: a node whose log ends in a
    // later term can still win and replace it (Raft paper, Figure 8). Ours commit it indirectly.
    if (index >= this.#firstIndex) log.commitTo(index);
  }

  replicate(): void {
    for (const follower of this.#followers.values()) follower.replicate();
  }

  confirmReads(): void {
    if (this.#reads.empty) return;
    const { id, log } = this.#context;
    const round = majorityValue(log.members, (voterId) =>
      voterId === id ? this.#round : this.#follower(voterId).round,
    );
    this.#reads.confirm(round, this.#applier.appliedIndex);
  }

  /** Work that is still deferred then finds no followers, and sends nothing. */
  close(): void {
    for (const follower of this.#followers.values()) follower.close();
    this.#followers.clear();
    this.#context.scheduler.defer(() => this.#reads.refuseAll());
  }

  #startRound(): void {
    this.#round++;
    this.#roundStartedAtMs = this.#context.scheduler.nowMs;
    for (const follower of this.#followers.values()) follower.sendHeartbeat(this.#round);
  }

  #trackMembers(): void {
    const { log } = this.#context;
    for (const follower of this.#followers.values()) {
      if (isMember(log.members, follower.id)) continue;
      follower.close();
      this.#followers.delete(follower.id);
    }
    for (const { id } of log.members) {
      if (id === this.#context.id || this.#followers.has(id)) continue;
      this.#followers.set(id, new Progress(this.#context, id, log.lastIndex));
    }
  }

  #follower(id: NodeId): Progress {
    return required(this.#followers.get(id), 'the progress of a member');
  }
}
