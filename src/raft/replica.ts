import { assert } from '../common/assert.js';
import { Applier } from './applier.js';
import type { Context } from './context.js';
import { Election } from './election.js';
import { Follower } from './follower.js';
import { Leadership } from './leadership.js';
import { type MemberChange, Membership } from './membership.js';
import type { RaftMessage } from './messages.js';
import type {
  LogPosition,
  Member,
  NodeId,
  RaftStorage,
  Runtime,
  StateMachine,
  StoredState,
} from './ports.js';
import { Removal } from './removal.js';
import {
  type ChangeResult,
  type Refusal,
  type ReplicaStatus,
  type Role,
  type TransferResult,
  refusal,
} from './results.js';
import { Scheduler } from './scheduler.js';
import { type RaftSettings, resolveRaftSettings } from './settings.js';
import { SnapshotReceiver } from './snapshot-receiver.js';
import { Snapshots } from './snapshots.js';
import { Store } from './store.js';
import { Transfer } from './transfer.js';

interface ReplicaOptions {
  readonly id: NodeId;
  readonly stored: StoredState;
  readonly storage: RaftStorage;
  readonly machine: StateMachine;
  readonly runtime: Runtime;
  /** May lose, delay, repeat and reorder. The receiver need not be in `members`. */
  readonly send: (to: NodeId, message: RaftMessage) => void;
  /**
   * The role, term, leader, members, `serving` or `removed` changed, or `canPropose` turned true.
   * If `serving` was lost, this is called before any later leader's entry is applied.
   */
  readonly onChange: () => void;
  /** Something went wrong that the replica recovers from by itself. */
  readonly onWarning?: (message: string) => void;
  readonly settings?: Partial<RaftSettings> | undefined;
}

/**
 * One member of a Raft group. It does no I/O and keeps no timers: the host feeds it ticks and
 * messages. A callback never runs inside the call that was given it. See docs/raft.md.
 */
export class Replica {
  readonly #context: Context;
  readonly #onChange: () => void;
  readonly #applier: Applier;
  readonly #election: Election;
  readonly #follower: Follower;
  readonly #snapshots: Snapshots;
  readonly #receiver: SnapshotReceiver;
  readonly #transfer: Transfer;
  readonly #removal: Removal;
  #leading: { readonly leadership: Leadership; readonly membership: Membership } | undefined;
  #started = false;
  #announced: readonly unknown[] = [];
  #announcedCanPropose = false;

  constructor(options: ReplicaOptions) {
    const { id, storage, machine } = options;
    const settings = resolveRaftSettings(options.settings);
    const scheduler = new Scheduler(options.runtime, settings.heartbeatIntervalMs, () =>
      this.#settle(),
    );
    const store = new Store(options.stored, storage, scheduler, settings.logTailBytes);
    const context: Context = {
      id,
      settings,
      scheduler,
      store,
      log: store.log,
      storage,
      machine,
      send: (to, body, term = store.term) => options.send(to, { from: id, term, ...body }),
      warn: (message) => options.onWarning?.(message),
    };
    this.#context = context;
    this.#onChange = options.onChange;
    this.#applier = new Applier(context);
    this.#follower = new Follower(context);
    this.#snapshots = new Snapshots(context, this.#applier);
    this.#receiver = new SnapshotReceiver(context, this.#follower, this.#snapshots);
    this.#transfer = new Transfer(context, this.#applier);
    this.#removal = new Removal(context);
    this.#election = new Election(context, {
      elected: () => this.#startLeading(),
      deposed: () => this.#stopLeading(),
    });
  }

  get role(): Role {
    return this.#election.role;
  }

  get term(): number {
    return this.#context.store.term;
  }

  get leaderId(): NodeId | undefined {
    return this.#election.leaderId;
  }

  get commitIndex(): number {
    return this.#context.log.commitIndex;
  }

  /** How far the log is committed, as far as this node has heard. It may lack those entries. */
  get leaderCommitIndex(): number {
    return Math.max(this.#follower.leaderCommitIndex, this.commitIndex);
  }

  get appliedIndex(): number {
    return this.#applier.appliedIndex;
  }

  /** The newest membership in the log, which may not be committed yet. */
  get members(): readonly Member[] {
    return this.#context.log.members;
  }

  get committedMembers(): readonly Member[] {
    return this.#context.log.membersAt(this.commitIndex);
  }

  /** Whether the cluster has committed to going on without this node. */
  get removed(): boolean {
    return this.#removal.removed;
  }

  /** Whether this node leads and has applied an entry of its own term. */
  get serving(): boolean {
    return this.#leading?.leadership.serving ?? false;
  }

  get canPropose(): boolean {
    return this.serving && !this.#transfer.active && this.#leading?.leadership.hasRoom === true;
  }

  /** The term of an entry, if the log in memory reaches it. */
  termAt(index: number): number | undefined {
    return this.#context.log.termAt(index);
  }

  status(): ReplicaStatus {
    const { log, store } = this.#context;
    const followers = this.#leading?.leadership.followers.values() ?? [];
    return {
      role: this.role,
      term: this.term,
      leaderId: this.leaderId,
      commitIndex: log.commitIndex,
      appliedIndex: this.appliedIndex,
      lastIndex: log.lastIndex,
      snapshotIndex: store.syncedSnapshotIndex,
      logBytes: log.bytesBetween(log.baseIndex, log.lastIndex),
      members: log.members,
      peers: Array.from(followers, (follower) => follower.status()),
    };
  }

  /** Loads the stored snapshot into the machine. Until `ready`, ticks and messages are ignored. */
  start(ready: () => void): void {
    this.#snapshots.load(() => {
      this.#started = true;
      ready();
      this.#election.campaignSoon();
    });
  }

  /** To be called about every 10 ms. */
  tick(): void {
    if (!this.#started) return;
    this.#context.scheduler.tick();
    if (this.#leading?.leadership.hearsMajority === false) this.#election.stepDown(this.term);
    this.#leading?.leadership.tick();
    if (!this.removed) this.#election.tick();
    this.#receiver.dropIfObsolete();
    // Nobody waits for a follower to apply, while the leader does wait for its write. Applying
    // when an append brings the commit index would put the one in front of the other.
    this.#applier.aimAtCommit();
    this.#settle();
  }

  receive(message: RaftMessage): void {
    if (!this.#started) return;
    if (this.#admit(message)) this.#dispatch(message);
    this.#settle();
  }

  /** The connection from that peer broke. If it led, an election starts without a timeout. */
  peerLost(id: NodeId): void {
    if (!this.#started) return;
    if (this.#leading) this.#leading.leadership.followers.get(id)?.onConnectionLost();
    else if (id === this.leaderId) this.#election.campaignSoon();
    this.#settle();
  }

  /** The proposal succeeded only if the machine is later given an entry at this very position. */
  propose(data: Uint8Array): LogPosition {
    assert(this.#leading !== undefined && this.canPropose, 'proposals wait for canPropose');
    const position = this.#leading.leadership.appendCommand(data);
    this.#announcedCanPropose &&= this.canPropose;
    return position;
  }

  /**
   * Confirms once the machine has applied all that was committed anywhere at the time of the call.
   * It refuses if this node does not lead, or stops leading first.
   */
  read(done: (confirmed: boolean) => void): void {
    if (this.#leading) this.#leading.leadership.read(done);
    else this.#context.scheduler.defer(() => done(false));
  }

  /** Adds a learner. The leader promotes it to voter by itself once it has caught up. */
  addMember(member: Omit<Member, 'role'>, done: (result: ChangeResult) => void): void {
    this.#change({ kind: 'add', id: member.id, attributes: member.attributes }, done);
  }

  /** A leader that removes itself hands over once the removal is committed. */
  removeMember(id: NodeId, done: (result: ChangeResult) => void): void {
    this.#change({ kind: 'remove', id }, done);
  }

  updateMember(
    id: NodeId,
    attributes: Member['attributes'],
    done: (result: ChangeResult) => void,
  ): void {
    this.#change({ kind: 'update', id, attributes }, done);
  }

  /** With no target, the first voter that proves to be alive and caught up takes over. */
  transferLeadership(targetId: NodeId | undefined, done: (result: TransferResult) => void): void {
    const result = this.#leading
      ? this.#transfer.start(this.#leading.leadership, targetId, done)
      : this.#notLeader();
    this.#announcedCanPropose &&= this.canPropose;
    if (result) this.#context.scheduler.defer(() => done(result));
  }

  /** Calls `done` once the stored snapshot covers all that has been applied by now. */
  snapshotNow(done: () => void): void {
    this.#snapshots.request(done);
  }

  /** Applies the rules about terms, and says whether the message should be acted on. */
  #admit(message: RaftMessage): boolean {
    switch (message.kind) {
      // These change no term by arriving: they speak of a term to come, or from outside the group.
      case 'pre-vote':
      case 'pre-vote-reply':
      case 'membership-query':
      case 'removed':
        return true;
      case 'vote':
        if (!message.transfer && this.#election.protectsLeader) return false;
        break;
      case 'heartbeat':
        // The reply deposes a stale leader, which nothing else would if its followers protect it.
        if (message.term < this.term) {
          this.#context.send(message.from, { kind: 'heartbeat-reply', round: 0 });
        }
        break;
      default:
    }
    if (message.term > this.term) this.#election.stepDown(message.term);
    return message.term === this.term;
  }

  #dispatch(message: RaftMessage): void {
    switch (message.kind) {
      case 'pre-vote':
        this.#removal.onPreVote(message.from);
        return this.#election.onPreVote(message);
      case 'pre-vote-reply':
        return this.#election.onPreVoteReply(message);
      case 'vote':
        return this.#election.onVote(message);
      case 'vote-reply':
        return this.#election.onVoteReply(message);
      case 'campaign-now':
        return this.#election.onCampaignNow();
      case 'append':
        this.#election.follow(message.from);
        this.#removal.onAppend(message);
        return this.#follower.onAppend(message);
      case 'heartbeat':
        this.#election.follow(message.from);
        return this.#follower.onHeartbeat(message);
      case 'snapshot-offer':
        this.#election.follow(message.from);
        return this.#receiver.onOffer(message);
      case 'snapshot-chunk':
        this.#election.follow(message.from);
        return this.#receiver.onChunk(message);
      case 'append-accepted':
      case 'append-rejected':
      case 'heartbeat-reply':
      case 'snapshot-progress':
        this.#leading?.leadership.followers.get(message.from)?.onReply(message);
        return;
      case 'membership-query':
        this.#leading?.membership.tellIfRemoved(message.from);
        return;
      case 'removed':
        if (this.#removal.onNotice(message)) this.#election.stepDown(this.term);
    }
  }

  /**
   * Runs after every event and does whatever has become possible. The parts only record facts, so
   * no path through them can forget a consequence, and the host is called from here alone.
   */
  #settle(): void {
    if (!this.#started) return;
    // Holding back the acknowledgement is what slows the leader's sending down.
    if (!this.#applier.overloaded) this.#follower.acknowledge();
    this.#leading?.leadership.advanceCommit();
    this.#leading?.leadership.replicate();
    this.#announce();
    if (this.#leading) this.#applier.aimAtCommit();
    this.#applier.applySlice();
    if (this.#leading) {
      const { leadership, membership } = this.#leading;
      leadership.confirmReads();
      membership.reportCommitted();
      if (!this.#transfer.active) {
        if (membership.excludes(this.#context.id)) this.#retire(leadership);
        else if (leadership.onlyOwnDiskHangs) this.#yieldToWorkingDisk(leadership);
        else membership.promoteLearner();
      }
    }
    this.#transfer.advance(this.leaderId);
    this.#snapshots.advance();
    this.#announce();
  }

  #announce(): void {
    const facts = [this.role, this.term, this.leaderId, this.members, this.serving, this.removed];
    const changed = facts.some((fact, position) => fact !== this.#announced[position]);
    const opened = this.canPropose && !this.#announcedCanPropose;
    this.#announced = facts;
    this.#announcedCanPropose = this.canPropose;
    if (changed || opened) this.#onChange();
  }

  #startLeading(): void {
    const leadership = new Leadership(this.#context, this.#applier);
    this.#leading = { leadership, membership: new Membership(this.#context, leadership) };
  }

  #stopLeading(): void {
    if (this.#leading?.membership.excludes(this.#context.id)) this.#removal.onRetired();
    this.#leading?.leadership.close();
    this.#leading?.membership.close();
    this.#leading = undefined;
  }

  /** A removed leader hands over, and steps down even if nobody takes over. */
  #retire(leadership: Leadership): void {
    this.#transfer.start(leadership, undefined, () => {
      if (this.#leading?.leadership === leadership) this.#election.stepDown(this.term);
    });
  }

  #yieldToWorkingDisk(leadership: Leadership): void {
    this.#context.warn("This node's disk does not finish a write, so it hands over leadership.");
    this.#transfer.start(leadership, undefined, () => undefined);
  }

  #change(change: MemberChange, done: (result: ChangeResult) => void): void {
    let refused: Refusal | undefined;
    if (!this.#leading) refused = this.#notLeader();
    else if (this.#transfer.active) refused = refusal('busy', 'The leader is changing. Try again.');
    else refused = this.#leading.membership.propose(change, done);
    this.#announcedCanPropose &&= this.canPropose;
    if (refused) this.#context.scheduler.defer(() => done(refused));
  }

  #notLeader(): Refusal {
    const hint = this.leaderId === undefined ? 'No leader is known' : `${this.leaderId} is`;
    return refusal('not-leader', `${this.#context.id} is not the leader. ${hint}.`);
  }
}
