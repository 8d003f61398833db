/** What a replica tells its host. */

import type { Member, NodeId } from './ports.js';

export type Role = 'follower' | 'pre-candidate' | 'candidate' | 'leader';

export interface PeerStatus {
  readonly id: NodeId;
  /** `probing` while the leader looks for the last entry that they share. */
  readonly state: 'probing' | 'replicating' | 'snapshot';
  readonly matchIndex: number;
  readonly inflightBytes: number;
  /** The time since its last message, or since this leader first tried to reach it. */
  readonly silentMs: number;
}

export interface ReplicaStatus {
  readonly role: Role;
  readonly term: number;
  readonly leaderId: NodeId | undefined;
  readonly commitIndex: number;
  readonly appliedIndex: number;
  readonly lastIndex: number;
  readonly snapshotIndex: number;
  /** The size of the log held in memory. */
  readonly logBytes: number;
  readonly members: readonly Member[];
  /** Empty unless this node leads. */
  readonly peers: readonly PeerStatus[];
}

export type RefusalReason =
  /** Nothing was done. Ask the leader. */
  | 'not-leader'
  /** Nothing was done, since another change or a hand-over is under way. Ask again shortly. */
  | 'busy'
  | 'already-member'
  | 'not-member'
  | 'last-voter'
  /** Too few of the voters that would remain are answering to form a majority. */
  | 'no-quorum'
  /** The target of a transfer is not a voter, or there is no other voter. */
  | 'bad-target'
  /** The target of a transfer did not take over. */
  | 'timed-out'
  /** The change was proposed, and the next leader may or may not commit it. */
  | 'leadership-lost';

export interface Refusal {
  readonly kind: 'refused';
  readonly reason: RefusalReason;
  /** A sentence for an operator. */
  readonly message: string;
}

export type ChangeResult = { readonly kind: 'done'; readonly members: readonly Member[] } | Refusal;

export type TransferResult = { readonly kind: 'done'; readonly leaderId: NodeId } | Refusal;

export function refusal(reason: RefusalReason, message: string): Refusal {
  return { kind: 'refused', reason, message };
}
