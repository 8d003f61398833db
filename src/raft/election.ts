import { assert } from '../common/assert.js';
import type { Context } from './context.js';
import type { PreVoteReply, PreVoteRequest, VoteReply, VoteRequest } from './messages.js';
import type { LogPosition, NodeId } from './ports.js';
import { hasMajority, isVoter, voterIds } from './quorum.js';
import type { Role } from './results.js';

interface ElectionEvents {
  elected(): void;
  deposed(): void;
}

/** Positive if a log that ends at `a` is more up to date than one that ends at `b`. */
function compareLogs(a: LogPosition, b: LogPosition): number {
  return a.term - b.term || a.index - b.index;
}

/** Decides this node's role: when to campaign, whom to vote for, and whom to follow. */
export class Election {
  readonly #context: Context;
  readonly #events: ElectionEvents;
  #role: Role = 'follower';
  #leaderId: NodeId | undefined;
  #leaderHeardAtMs = 0;
  #campaignAtMs = Infinity;
  /** The leader is known to be gone, and the next campaign only waits for those of other voters. */
  #awaitsTurn = false;
  #supporters = new Set<NodeId>();
  #electionsWithoutLeader = 0;

  constructor(context: Context, events: ElectionEvents) {
    this.#context = context;
    this.#events = events;
  }

  get role(): Role {
    return this.#role;
  }

  get leaderId(): NodeId | undefined {
    return this.#leaderId;
  }

  /** While this holds, a campaign that the leader did not ask for gets no support here. */
  get protectsLeader(): boolean {
    if (this.#role === 'leader') return true;
    const { scheduler, settings } = this.#context;
    const silentMs = scheduler.nowMs - this.#leaderHeardAtMs;
    return this.#leaderId !== undefined && silentMs < settings.electionTimeoutMs;
  }

  tick(): void {
    if (this.#context.scheduler.nowMs >= this.#campaignAtMs) this.#startPreVote();
  }

  /**
   * Campaigns without waiting for a timeout, at start or when the connection to the leader broke.
   * That is harmless if a leader is alive, since its followers refuse the pre-vote. The voters take
   * turns, so that they do not split the vote.
   */
  campaignSoon(): void {
    const { id, log, scheduler, settings } = this.#context;
    const voters = voterIds(log.members).filter((voterId) => voterId !== this.#leaderId);
    this.#leaderId = undefined;
    const turn = voters.includes(id) ? voters.indexOf(id) : voters.length;
    this.#campaignAtMs = scheduler.nowMs + turn * settings.campaignStaggerMs;
    this.#awaitsTurn = true;
    this.tick();
  }

  /** Becomes a follower with no known leader, in this term or a later one. */
  stepDown(term: number): void {
    const { store } = this.#context;
    const formerRole = this.#role;
    if (term > store.term) store.enterTerm(term);
    this.#role = 'follower';
    this.#leaderId = undefined;
    // Others keep their timer, or a node that cannot win could put off every election.
    if (formerRole === 'leader' || formerRole === 'candidate') this.#waitForLeader();
    if (formerRole === 'leader') this.#events.deposed();
  }

  /** The leader of the current term was heard. */
  follow(leaderId: NodeId): void {
    assert(this.#role !== 'leader', 'a term has one leader');
    this.#role = 'follower';
    this.#leaderId = leaderId;
    this.#leaderHeardAtMs = this.#context.scheduler.nowMs;
    this.#electionsWithoutLeader = 0;
    this.#waitForLeader();
  }

  onPreVote({ from, term, last }: PreVoteRequest): void {
    const { id, log, send, store } = this.#context;
    const lead = compareLogs(last, log.last);
    const granted = term > store.term && lead >= 0 && !this.protectsLeader;
    send(from, { kind: 'pre-vote-reply', granted }, granted ? term : store.term);
    // Two nodes that grant each other's pre-vote would split the vote, so one gives way.
    if (granted && this.#role === 'pre-candidate' && (lead > 0 || from < id)) {
      this.#role = 'follower';
    }
    // The asker has lost the leader too, and cannot win. It may have refused us before it knew.
    if (lead < 0 && (this.#role === 'pre-candidate' || this.#awaitsTurn)) this.#startPreVote();
  }

  onPreVoteReply({ from, term, granted }: PreVoteReply): void {
    const { store } = this.#context;
    if (!granted) {
      if (term > store.term) this.stepDown(term);
    } else if (this.#role === 'pre-candidate' && term === store.term + 1) {
      if (this.#winsWith(from)) this.#startElection({ transfer: false });
    }
  }

  onVote({ from, term, last }: VoteRequest): void {
    const { log, send, store } = this.#context;
    const free = store.votedFor === undefined && this.#leaderId === undefined;
    // A learner votes too: it may have been promoted by an entry that has not reached it.
    const granted = (free || store.votedFor === from) && compareLogs(last, log.last) >= 0;
    if (granted) {
      store.vote(from);
      this.#role = 'follower';
      this.#waitForLeader();
    }
    store.afterSync(() => send(from, { kind: 'vote-reply', granted }, term));
  }

  onVoteReply({ from, granted }: VoteReply): void {
    if (granted && this.#role === 'candidate' && this.#winsWith(from)) this.#lead();
  }

  onCampaignNow(): void {
    if (this.#mayCampaign()) this.#startElection({ transfer: true });
  }

  #mayCampaign(): boolean {
    const { id, log } = this.#context;
    // Until its removal commits, a node may hold the only log that can win (Raft thesis, 4.2.2).
    return isVoter(log.members, id) || isVoter(log.membersAt(log.commitIndex), id);
  }

  #startPreVote(): void {
    const { id, log, send, settings, store } = this.#context;
    this.#leaderId = undefined;
    if (!this.#mayCampaign()) {
      this.#role = 'follower';
      this.#waitForLeader();
      for (const voterId of this.#otherVoters()) send(voterId, { kind: 'membership-query' });
      return;
    }
    this.#role = 'pre-candidate';
    this.#supporters = new Set();
    this.#campaignAfter(settings.heartbeatIntervalMs, 2 * settings.heartbeatIntervalMs);
    for (const voterId of this.#otherVoters()) {
      send(voterId, { kind: 'pre-vote', last: log.last }, store.term + 1);
    }
    if (this.#winsWith(id)) this.#startElection({ transfer: false });
  }

  #startElection({ transfer }: { transfer: boolean }): void {
    const { id, log, send, settings, store } = this.#context;
    const term = store.term + 1;
    store.enterTerm(term);
    store.vote(id);
    this.#role = 'candidate';
    this.#leaderId = undefined;
    this.#supporters = new Set();
    this.#awaitsTurn = false;
    this.#campaignAtMs = Infinity;

    // Asking before the sync would let a restart reuse this term, and its votes, with a shorter log.
    store.afterSync(() => {
      if (this.#role !== 'candidate' || store.term !== term) return;
      // A split vote is retried quickly. Doubling the wait leaves room for voters with slow disks.
      const backOffMs = settings.heartbeatIntervalMs * 2 ** ++this.#electionsWithoutLeader;
      const waitMs = Math.min(backOffMs, 4 * settings.electionTimeoutMs);
      this.#campaignAfter(waitMs, 1.5 * waitMs);
      for (const voterId of this.#otherVoters()) {
        send(voterId, { kind: 'vote', last: log.last, transfer });
      }
      if (this.#winsWith(id)) this.#lead();
    });
  }

  #lead(): void {
    this.#role = 'leader';
    this.#leaderId = this.#context.id;
    this.#campaignAtMs = Infinity;
    this.#electionsWithoutLeader = 0;
    this.#events.elected();
  }

  #winsWith(supporterId: NodeId): boolean {
    this.#supporters.add(supporterId);
    return hasMajority(this.#context.log.members, (id) => this.#supporters.has(id));
  }

  #otherVoters(): NodeId[] {
    return voterIds(this.#context.log.members).filter((id) => id !== this.#context.id);
  }

  #waitForLeader(): void {
    const { electionTimeoutMs } = this.#context.settings;
    this.#campaignAfter(electionTimeoutMs, 1.5 * electionTimeoutMs);
  }

  #campaignAfter(minMs: number, maxMs: number): void {
    const { scheduler } = this.#context;
    this.#awaitsTurn = false;
    this.#campaignAtMs = scheduler.nowMs + scheduler.randomBetween(minMs, maxMs);
  }
}
