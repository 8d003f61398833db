/** Raft's messages to and from the types of raft.proto. */
import { toBuffer } from '../../common/to-buffer.js';
import type { RaftMessage } from '../../raft/messages.js';
import type { Entry, LogPosition, Member, NodeId } from '../../raft/ports.js';
import type { RaftEntry, RaftEnvelope, RaftMember, RaftPosition } from './wire.js';

export function encodeMembers(members: readonly Member[]): RaftMember[] {
  return members.map(({ id, role, attributes }) => ({
    id,
    learner: role === 'learner',
    attributes,
  }));
}

export function decodeMembers(members: readonly RaftMember[]): Member[] {
  return members.map(({ id, learner, attributes }) => ({
    id,
    role: learner ? 'learner' : 'voter',
    attributes,
  }));
}

function encodeEntry(entry: Entry): RaftEntry {
  const { term } = entry;
  switch (entry.kind) {
    case 'command':
      return { term, content: { $case: 'command', value: toBuffer(entry.data) } };
    case 'members':
      return {
        term,
        content: { $case: 'members', value: { members: encodeMembers(entry.members) } },
      };
    case 'empty':
      return { term, content: { $case: 'empty', value: {} } };
  }
}

function decodeEntry({ term, content }: RaftEntry, index: number): Entry {
  switch (content?.$case) {
    case 'command':
      return { index, term, kind: 'command', data: content.value };
    case 'members':
      return { index, term, kind: 'members', members: decodeMembers(content.value.members) };
    case 'empty':
      return { index, term, kind: 'empty' };
    case undefined:
      throw new Error(`entry ${index} is of an unknown kind`);
  }
}

function decodePosition(position: RaftPosition | undefined): LogPosition {
  if (!position) throw new Error('a log position is missing');
  return position;
}

function encodeBody(message: RaftMessage): RaftEnvelope['body'] {
  switch (message.kind) {
    case 'pre-vote':
      return { $case: 'preVote', value: { last: message.last, transfer: false } };
    case 'pre-vote-reply':
      return { $case: 'preVoteReply', value: message };
    case 'vote':
      return { $case: 'vote', value: message };
    case 'vote-reply':
      return { $case: 'voteReply', value: message };
    case 'append': {
      const { previous, commitIndex, entries } = message;
      return {
        $case: 'append',
        value: { previous, commitIndex, entries: entries.map(encodeEntry) },
      };
    }
    case 'append-accepted':
      return { $case: 'appendAccepted', value: message };
    case 'append-rejected':
      return { $case: 'appendRejected', value: message };
    case 'heartbeat':
      return { $case: 'heartbeat', value: message };
    case 'heartbeat-reply':
      return { $case: 'heartbeatReply', value: message };
    case 'snapshot-offer': {
      const { index, term, members, chunkCount } = message.snapshot;
      return {
        $case: 'snapshotOffer',
        value: { last: { index, term }, members: encodeMembers(members), chunkCount },
      };
    }
    case 'snapshot-chunk':
      return { $case: 'snapshotChunk', value: { ...message, data: toBuffer(message.data) } };
    case 'snapshot-progress':
      return { $case: 'snapshotProgress', value: message };
    case 'campaign-now':
      return { $case: 'campaignNow', value: {} };
    case 'membership-query':
      return { $case: 'membershipQuery', value: {} };
    case 'removed':
      return { $case: 'removed', value: message };
  }
}

export function encodeMessage(message: RaftMessage): RaftEnvelope {
  return { term: message.term, body: encodeBody(message) };
}

/** Throws if the message is malformed. */
export function decodeMessage(from: NodeId, { term, body }: RaftEnvelope): RaftMessage {
  switch (body?.$case) {
    case 'preVote':
      return { kind: 'pre-vote', from, term, last: decodePosition(body.value.last) };
    case 'preVoteReply':
      return { kind: 'pre-vote-reply', from, term, ...body.value };
    case 'vote':
      return { kind: 'vote', from, term, ...body.value, last: decodePosition(body.value.last) };
    case 'voteReply':
      return { kind: 'vote-reply', from, term, ...body.value };
    case 'append': {
      const previous = decodePosition(body.value.previous);
      const entries = body.value.entries.map((entry, offset) =>
        decodeEntry(entry, previous.index + 1 + offset),
      );
      return { kind: 'append', from, term, previous, entries, commitIndex: body.value.commitIndex };
    }
    case 'appendAccepted':
      return { kind: 'append-accepted', from, term, ...body.value };
    case 'appendRejected': {
      const hint = decodePosition(body.value.hint);
      return { kind: 'append-rejected', from, term, ...body.value, hint };
    }
    case 'heartbeat':
      return { kind: 'heartbeat', from, term, ...body.value };
    case 'heartbeatReply':
      return { kind: 'heartbeat-reply', from, term, ...body.value };
    case 'snapshotOffer': {
      const { last, members, chunkCount } = body.value;
      const snapshot = { ...decodePosition(last), members: decodeMembers(members), chunkCount };
      return { kind: 'snapshot-offer', from, term, snapshot };
    }
    case 'snapshotChunk':
      return { kind: 'snapshot-chunk', from, term, ...body.value };
    case 'snapshotProgress':
      return { kind: 'snapshot-progress', from, term, ...body.value };
    case 'campaignNow':
      return { kind: 'campaign-now', from, term };
    case 'membershipQuery':
      return { kind: 'membership-query', from, term };
    case 'removed':
      return { kind: 'removed', from, term, ...body.value };
    case undefined:
      throw new Error('a message is of an unknown kind');
  }
}

/** Covers the numbers and tags around a payload. */
const FRAMING_BYTES = 64;

/** About how much memory and bandwidth a message takes. */
export function messageBytes(message: RaftMessage): number {
  if (message.kind === 'snapshot-chunk') return FRAMING_BYTES + message.data.length;
  if (message.kind !== 'append') return FRAMING_BYTES;
  let bytes = FRAMING_BYTES;
  for (const entry of message.entries) {
    bytes += FRAMING_BYTES + (entry.kind === 'command' ? entry.data.length : 0);
  }
  return bytes;
}
