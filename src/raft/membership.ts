import type { Context } from './context.js';
import type { Leadership } from './leadership.js';
import type { Member, NodeId } from './ports.js';
import { hasMajority, isMember, isVoter, voterIds } from './quorum.js';
import { type ChangeResult, type Refusal, refusal } from './results.js';

export type MemberChange =
  | { readonly kind: 'add' | 'update'; readonly id: NodeId; attributes: Member['attributes'] }
  | { readonly kind: 'remove'; readonly id: NodeId };

interface PendingChange {
  readonly change: MemberChange;
  readonly done: (result: ChangeResult) => void;
}

/**
 * A leader's changes to the membership. Each adds or removes at most one voter and waits for the
 * one before it, so any majority of the old members shares a node with any majority of the new.
 */
export class Membership {
  readonly #context: Context;
  readonly #leadership: Leadership;
  #pending: PendingChange | undefined;

  constructor(context: Context, leadership: Leadership) {
    this.#context = context;
    this.#leadership = leadership;
  }

  /**
   * Whether the newest membership is committed, and no other can still turn up. Before this leader
   * commits in its own term, an earlier leader's change may survive on some node and yet win.
   */
  get settled(): boolean {
    const { log } = this.#context;
    return this.#leadership.serving && log.membersIndex <= log.commitIndex && !this.#pending;
  }

  /** Whether `id` is out of the cluster for certain. */
  excludes(id: NodeId): boolean {
    return this.settled && !isMember(this.#context.log.members, id);
  }

  /** Proposes the change and later calls `done`, or returns why it will not. */
  propose(change: MemberChange, done: (result: ChangeResult) => void): Refusal | undefined {
    if (!this.settled) {
      return refusal('busy', 'An election or a membership change is not finished. Try again.');
    }
    const members = this.#membersAfter(change);
    if ('reason' in members) return members;
    this.#pending = { change, done };
    this.#leadership.appendMembers(members);
    return undefined;
  }

  reportCommitted(): void {
    const { id, log } = this.#context;
    if (!this.#pending || log.membersIndex > log.commitIndex) return;
    const { change, done } = this.#pending;
    this.#pending = undefined;
    if (change.id !== id) this.tellIfRemoved(change.id);
    done({ kind: 'done', members: log.members });
  }

  tellIfRemoved(id: NodeId): void {
    const { log, send } = this.#context;
    if (this.excludes(id)) send(id, { kind: 'removed', commitIndex: log.commitIndex });
  }

  promoteLearner(): void {
    const { members } = this.#context.log;
    const learner = members.find(({ id, role }) => role === 'learner' && this.#caughtUp(id));
    if (!learner || !this.settled) return;
    this.#leadership.appendMembers(
      members.map((member) => (member === learner ? { ...member, role: 'voter' } : member)),
    );
  }

  close(): void {
    const done = this.#pending?.done;
    if (!done) return;
    const message =
      'The leader changed before the change was committed. List the members to see whether it ' +
      'took effect.';
    this.#context.scheduler.defer(() => done(refusal('leadership-lost', message)));
  }

  /** Under load a learner always trails a little, so one append behind counts as caught up. */
  #caughtUp(id: NodeId): boolean {
    const { log, settings } = this.#context;
    const follower = this.#leadership.followers.get(id);
    return (
      follower?.answering === true &&
      follower.matchIndex >= Math.max(log.membersIndex, log.baseIndex) &&
      log.bytesBetween(follower.matchIndex, log.commitIndex) <= settings.maxAppendBytes
    );
  }

  #membersAfter(change: MemberChange): readonly Member[] | Refusal {
    const { members } = this.#context.log;
    const { id } = change;
    if (change.kind === 'add') {
      if (isMember(members, id)) return refusal('already-member', `${id} is already a member.`);
      return [...members, { id, role: 'learner', attributes: change.attributes }];
    }
    if (!isMember(members, id)) {
      const ids = members.map((member) => member.id).join(', ');
      return refusal('not-member', `${id} is not a member. The members are ${ids}.`);
    }
    if (change.kind === 'update') {
      const { attributes } = change;
      return members.map((member) => (member.id === id ? { ...member, attributes } : member));
    }
    const remaining = members.filter((member) => member.id !== id);
    return (isVoter(members, id) ? this.#objectionTo(id, remaining) : undefined) ?? remaining;
  }

  #objectionTo(removedId: NodeId, remaining: readonly Member[]): Refusal | undefined {
    const voters = voterIds(remaining);
    if (voters.length === 0) {
      return refusal('last-voter', `${removedId} is the only voter. Add another node first.`);
    }
    const answers = (id: NodeId): boolean =>
      id === this.#context.id || this.#leadership.followers.get(id)?.answering === true;
    if (hasMajority(remaining, answers)) return undefined;
    const silent = voters.filter((id) => !answers(id)).join(', ');
    return refusal(
      'no-quorum',
      `Without ${removedId} the cluster would have no working majority. Bring back or remove ` +
        `the voters that do not answer first: ${silent}.`,
    );
  }
}
