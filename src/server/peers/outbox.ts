import { limits } from '../../protocol/limits.js';
import type { RaftMessage } from '../../raft/messages.js';
import { encodeMessage, messageBytes } from './message-codec.js';
import type { RaftBatch } from './wire.js';

/** Well above what Raft's own flow control lets out, so only a stuck peer reaches it. */
export const MAX_QUEUED_BYTES = 32 * 1024 * 1024;

/**
 * Batches the messages for one stream. An idle stream is written to as soon as the running
 * callback returns, and whatever comes during a write makes the next batch.
 */
export class Outbox {
  readonly #write: (batch: RaftBatch, done: () => void) => void;
  readonly #queue: RaftMessage[] = [];
  #queuedBytes = 0;
  #busy = false;

  constructor(write: (batch: RaftBatch, done: () => void) => void) {
    this.#write = write;
  }

  /** Drops the message if the queue is full. Raft sends again whatever still matters. */
  add(message: RaftMessage): void {
    if (this.#queuedBytes >= MAX_QUEUED_BYTES) return;
    this.#queue.push(message);
    this.#queuedBytes += messageBytes(message);
    if (this.#busy) return;
    this.#busy = true;
    queueMicrotask(this.#flush);
  }

  clear(): void {
    this.#queue.length = 0;
    this.#queuedBytes = 0;
  }

  readonly #flush = (): void => {
    this.#busy = this.#queue.length > 0;
    if (!this.#busy) return;
    let count = 0;
    let bytes = 0;
    for (const message of this.#queue) {
      if (bytes >= limits.batchBytes) break;
      bytes += messageBytes(message);
      count++;
    }
    this.#queuedBytes -= bytes;
    this.#write({ messages: this.#queue.splice(0, count).map(encodeMessage) }, this.#flush);
  };
}
