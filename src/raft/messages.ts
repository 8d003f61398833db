/** What replicas say to each other. Any message may be lost, delayed, repeated or reordered. */

import type { Entry, LogPosition, NodeId, SnapshotMeta } from './ports.js';

interface Envelope {
  readonly from: NodeId;
  /** The sender's term. In a pre-vote and in its grant, the term that the election would have. */
  readonly term: number;
}

/** Asks whether an election could be won, without disturbing anyone. */
export interface PreVoteRequest extends Envelope {
  readonly kind: 'pre-vote';
  readonly last: LogPosition;
}

export interface PreVoteReply extends Envelope {
  readonly kind: 'pre-vote-reply';
  readonly granted: boolean;
}

export interface VoteRequest extends Envelope {
  readonly kind: 'vote';
  readonly last: LogPosition;
  /** The leader asked for this election, so its followers do not protect it. */
  readonly transfer: boolean;
}

export interface VoteReply extends Envelope {
  readonly kind: 'vote-reply';
  readonly granted: boolean;
}

export interface Append extends Envelope {
  readonly kind: 'append';
  /** The entry just before `entries`, which the follower must already have. */
  readonly previous: LogPosition;
  /** Consecutive entries. With none, the message only asks whether `previous` is there. */
  readonly entries: readonly Entry[];
  readonly commitIndex: number;
}

/** The follower's disk holds the leader's log up to `matchIndex`, as entries or as a snapshot. */
export interface AppendAccepted extends Envelope {
  readonly kind: 'append-accepted';
  readonly matchIndex: number;
}

export interface AppendRejected extends Envelope {
  readonly kind: 'append-rejected';
  /** The index of the rejected message's `previous`. */
  readonly rejectedIndex: number;
  /** The follower's last entry that could still match the leader's log. */
  readonly hint: LogPosition;
}

export interface Heartbeat extends Envelope {
  readonly kind: 'heartbeat';
  /** Never past what this follower has accepted. */
  readonly commitIndex: number;
  /** Counts up within a term. A reply confirms only reads that came before its round was sent. */
  readonly round: number;
}

export interface HeartbeatReply extends Envelope {
  readonly kind: 'heartbeat-reply';
  readonly round: number;
}

/** Starts a snapshot transfer, or asks how far it has got. */
export interface SnapshotOffer extends Envelope {
  readonly kind: 'snapshot-offer';
  readonly snapshot: SnapshotMeta;
}

export interface SnapshotChunk extends Envelope {
  readonly kind: 'snapshot-chunk';
  readonly snapshotIndex: number;
  readonly position: number;
  readonly data: Uint8Array;
  /** The CRC-32 of `data`, unsigned. */
  readonly checksum: number;
}

/** Answers an offer or a chunk. A finished transfer is answered with `append-accepted`. */
export interface SnapshotProgress extends Envelope {
  readonly kind: 'snapshot-progress';
  readonly snapshotIndex: number;
  /** How many chunks the follower has stored, counted from the first. */
  readonly storedChunks: number;
}

/** Tells the target of a leader transfer to start its election. */
interface CampaignNow extends Envelope {
  readonly kind: 'campaign-now';
}

/** Sent by a node that hears from no leader and may not campaign: has it been removed? */
interface MembershipQuery extends Envelope {
  readonly kind: 'membership-query';
}

/** Tells a node that it is no member as of `commitIndex`. */
export interface Removed extends Envelope {
  readonly kind: 'removed';
  readonly commitIndex: number;
}

export type RaftMessage =
  | PreVoteRequest
  | PreVoteReply
  | VoteRequest
  | VoteReply
  | Append
  | AppendAccepted
  | AppendRejected
  | Heartbeat
  | HeartbeatReply
  | SnapshotOffer
  | SnapshotChunk
  | SnapshotProgress
  | CampaignNow
  | MembershipQuery
  | Removed;
