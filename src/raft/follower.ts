import type { Context } from './context.js';
import type { Append, Heartbeat } from './messages.js';
import type { NodeId } from './ports.js';

/** What this node owes the leader of one term. */
interface Receipt {
  readonly leaderId: NodeId;
  readonly term: number;
  /** The log in memory is known to be the leader's up to here. */
  matchIndex: number;
  reportedIndex: number;
  awaited: boolean;
}

/** Takes the leader's entries into the log, and acknowledges them once they are on disk. */
export class Follower {
  /** The highest that any leader has named, which may be far past this node's log. */
  leaderCommitIndex = 0;
  readonly #context: Context;
  #receipt: Receipt | undefined;

  constructor(context: Context) {
    this.#context = context;
  }

  onAppend({ from, previous, entries, commitIndex }: Append): void {
    const { log, send, store } = this.#context;
    this.hearOfCommit(commitIndex);
    // What is committed here is in every later leader's log, and may be compacted already.
    if (previous.index >= log.commitIndex && !log.has(previous)) {
      const hint = log.positionAt(log.lastPossibleMatch(previous));
      send(from, { kind: 'append-rejected', rejectedIndex: previous.index, hint });
      return;
    }
    for (const entry of entries) {
      if (entry.index > log.commitIndex && !log.has(entry)) store.append(entry);
    }
    // Entries past this message may be left over from another leader, so they are not committed.
    const matchIndex = previous.index + entries.length;
    log.commitTo(Math.min(commitIndex, matchIndex));
    this.accept(from, Math.max(matchIndex, log.commitIndex));
  }

  hearOfCommit(index: number): void {
    this.leaderCommitIndex = Math.max(this.leaderCommitIndex, index);
  }

  onHeartbeat({ from, commitIndex, round }: Heartbeat): void {
    const { log, send } = this.#context;
    if (commitIndex <= log.lastIndex) {
      log.commitTo(commitIndex);
    } else if (log.lastIndex > 0) {
      throw new Error(
        `This node acknowledged the log up to entry ${commitIndex}, but its data ends at entry ` +
          `${log.lastIndex}: the data folder is an old copy or has lost writes. Remove the node ` +
          'from the cluster and add it again with an empty data folder.',
      );
    }
    send(from, { kind: 'heartbeat-reply', round });
  }

  /** Notes that the log matches the leader's up to `matchIndex`, and that it waits to hear so. */
  accept(leaderId: NodeId, matchIndex: number): void {
    const { term } = this.#context.store;
    if (this.#receipt?.term !== term) {
      this.#receipt = { leaderId, term, matchIndex, reportedIndex: 0, awaited: true };
    }
    this.#receipt.matchIndex = Math.max(this.#receipt.matchIndex, matchIndex);
    this.#receipt.awaited = true;
  }

  /** Sends one acknowledgement for all that has reached the disk since the last. */
  acknowledge(): void {
    const { send, store } = this.#context;
    const receipt = this.#receipt;
    if (!receipt?.awaited || receipt.term !== store.term) return;
    // With the term unsynced, a restart would let an older leader replace what was acknowledged.
    if (store.syncedTerm !== store.term) return;

    const matchIndex = Math.min(receipt.matchIndex, store.syncedIndex);
    receipt.awaited = matchIndex < receipt.matchIndex;
    if (receipt.awaited && matchIndex <= receipt.reportedIndex) return;
    receipt.reportedIndex = matchIndex;
    send(receipt.leaderId, { kind: 'append-accepted', matchIndex });
  }
}
