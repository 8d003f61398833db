import assert from 'node:assert/strict';
import type { RaftMessage } from '../../../src/raft/messages.js';
import type { Entry, LogPosition, NodeId } from '../../../src/raft/ports.js';
import type { Replica } from '../../../src/raft/replica.js';
import type { Disk } from './disk.js';

interface Commit extends LogPosition {
  /** The term of the node that first showed the entry as committed. */
  readonly seenInTerm: number;
}

function sameContent(a: Entry, b: Entry): boolean {
  if (a.kind === 'command' && b.kind === 'command') return Buffer.compare(a.data, b.data) === 0;
  return JSON.stringify(a) === JSON.stringify(b);
}

/** Watches every node from outside, and throws as soon as one of Raft's safety properties fails. */
export class RaftChecker {
  readonly #disks = new Map<NodeId, Disk>();
  readonly #leaders = new Map<number, NodeId>();
  readonly #votes = new Map<string, NodeId>();
  readonly #entries = new Map<string, { entry: Entry; previousTerm: number }>();
  /** By index. */
  readonly #commits: Commit[] = [];
  readonly #checkedCommitIndex = new WeakMap<Replica, number>();

  get electionCount(): number {
    return this.#leaders.size;
  }

  get commitIndex(): number {
    return this.#commits.length - 1;
  }

  watch(id: NodeId, disk: Disk): void {
    this.#disks.set(id, disk);
  }

  onSend(to: NodeId, message: RaftMessage): void {
    if (message.kind === 'vote') this.#checkVote(message, message.from);
    if (message.kind === 'vote-reply' && message.granted) this.#checkVote(message, to);
    if (message.kind === 'append') this.#checkLogMatching(message.previous, message.entries);
  }

  /** To be called after every event on a node. */
  observe(id: NodeId, replica: Replica): void {
    if (replica.role === 'leader' && this.#leaders.get(replica.term) !== id) {
      this.#checkNewLeader(id, replica);
    }
    const checkedIndex = this.#checkedCommitIndex.get(replica) ?? 0;
    if (replica.commitIndex === checkedIndex) return;
    assert.ok(replica.commitIndex > checkedIndex, `the commit index of ${id} fell`);
    this.#checkedCommitIndex.set(replica, replica.commitIndex);
    this.#checkCommits(id, replica, checkedIndex + 1);
  }

  #checkVote({ from, term }: RaftMessage, candidateId: NodeId): void {
    const key = `${from} ${term}`;
    const earlier = this.#votes.get(key) ?? candidateId;
    assert.ok(earlier === candidateId, `${from} voted twice in term ${term}`);
    this.#votes.set(key, candidateId);
  }

  /** An index and a term name one entry, and through its predecessor the whole log before it. */
  #checkLogMatching(previous: LogPosition, entries: readonly Entry[]): void {
    let previousTerm = previous.term;
    for (const entry of entries) {
      const key = `${entry.index} ${entry.term}`;
      const known = this.#entries.get(key);
      if (!known) this.#entries.set(key, { entry, previousTerm });
      else if (known.previousTerm !== previousTerm || !sameContent(known.entry, entry)) {
        assert.fail(`two logs differ at index ${entry.index} of term ${entry.term}`);
      }
      previousTerm = entry.term;
    }
  }

  #checkNewLeader(id: NodeId, replica: Replica): void {
    const { term } = replica;
    const rival = this.#leaders.get(term);
    assert.ok(rival === undefined, `${rival} and ${id} both lead term ${term}`);
    this.#leaders.set(term, id);
    const due = this.#commits.findLast((commit) => commit && commit.seenInTerm < term);
    if (due && due.index > replica.commitIndex && replica.termAt(due.index) !== due.term) {
      assert.fail(`${id} leads term ${term} without the committed entry ${due.index}`);
    }
  }

  #checkCommits(id: NodeId, replica: Replica, firstIndex: number): void {
    let newest: Commit | undefined;
    for (let index = firstIndex; index <= replica.commitIndex; index++) {
      const term = replica.termAt(index);
      if (term === undefined) continue;
      const known = this.#commits[index];
      if (!known) newest = this.#commits[index] = { index, term, seenInTerm: replica.term };
      else if (known.term !== term) assert.fail(`${id} committed another entry at index ${index}`);
    }
    if (newest) this.#checkCannotBeLost(newest);
  }

  /**
   * If every node lost power now, no node without the entry could win an election. This shows an
   * unsafe commit at once, without waiting for the rare run of faults that would undo it.
   */
  #checkCannotBeLost(commit: Commit): void {
    for (const [id, disk] of this.#disks) {
      if (disk.holds(commit)) continue;
      const voters = disk.members.filter((member) => member.role === 'voter');
      const supporters = voters.filter((voter) => {
        const { index, term } = this.#disks.get(voter.id)!.last;
        return (disk.last.term - term || disk.last.index - index) >= 0;
      });
      if (2 * supporters.length > voters.length) {
        assert.fail(`entry ${commit.index} is committed, yet ${id} lacks it and could be elected`);
      }
    }
  }
}
