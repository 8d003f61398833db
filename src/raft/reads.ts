interface PendingRead {
  readonly round: number;
  readonly index: number;
  readonly done: (confirmed: boolean) => void;
}

/**
 * Reads that wait for two things (ReadIndex): a majority's answer to a heartbeat round sent after
 * they came, which proves that no later leader existed then, and the machine reaching their index.
 */
export class ReadQueue {
  /** Rounds and indexes never fall along the queue. */
  readonly #pending: PendingRead[] = [];

  get empty(): boolean {
    return this.#pending.length === 0;
  }

  add(read: PendingRead): void {
    this.#pending.push(read);
  }

  confirm(confirmedRound: number, appliedIndex: number): void {
    const count = this.#pending.findIndex(
      (read) => read.round > confirmedRound || read.index > appliedIndex,
    );
    for (const read of this.#pending.splice(0, count === -1 ? Infinity : count)) read.done(true);
  }

  refuseAll(): void {
    for (const read of this.#pending.splice(0)) read.done(false);
  }
}
