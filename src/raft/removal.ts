import type { Context } from './context.js';
import type { Append, Removed } from './messages.js';
import type { NodeId } from './ports.js';
import { isMember } from './quorum.js';

/** Whether this node is out of the cluster. It has to be told, since its log stops short of that. */
export class Removal {
  readonly #context: Context;
  /** A commit index at which this node is known to be no member. */
  #atIndex: number | undefined;

  constructor(context: Context) {
    this.#context = context;
  }

  get removed(): boolean {
    return this.#atIndex !== undefined;
  }

  /** Any node answers a campaigner that is out, which may not even know today's leader. */
  onPreVote(candidateId: NodeId): void {
    const { log, send } = this.#context;
    const { commitIndex } = log;
    if (isMember(log.members, candidateId) || isMember(log.membersAt(commitIndex), candidateId)) {
      return;
    }
    send(candidateId, { kind: 'removed', commitIndex });
  }

  /** A sender from before this node was added does not list it either, and is not believed. */
  onNotice({ term, commitIndex }: Removed): boolean {
    const { id, log, store } = this.#context;
    if (log.lastIndex === 0 || commitIndex < log.membersIndex) return false;
    // A node that is still catching up has not reached its own entry, so only the term can tell.
    if (!isMember(log.members, id) && term < store.term) return false;
    this.#atIndex = commitIndex;
    return true;
  }

  /** This node committed its own removal, and has stopped leading. */
  onRetired(): void {
    this.#atIndex = this.#context.log.commitIndex;
  }

  /** A leader that knows of the removal and still sends entries has added this node again. */
  onAppend({ commitIndex }: Append): void {
    if (commitIndex >= (this.#atIndex ?? Infinity)) this.#atIndex = undefined;
  }
}
