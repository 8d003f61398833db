import { crc32 } from 'node:zlib';
import type { Context } from './context.js';
import type { SnapshotProgress } from './messages.js';
import type { NodeId, SnapshotReader } from './ports.js';

/** Streams the stored snapshot to one follower, a few chunks ahead of what it has stored. */
export class SnapshotSender {
  readonly #context: Context;
  readonly #followerId: NodeId;
  readonly #reader: SnapshotReader;
  #storedChunks = 0;
  #nextPosition = 0;
  /** The answer to an offer says where to go on from, even if that is further back. */
  #offered = false;
  #movedAtMs = 0;
  #reading = false;
  #closed = false;

  constructor(context: Context, followerId: NodeId) {
    this.#context = context;
    this.#followerId = followerId;
    this.#reader = context.storage.openSnapshot();
    this.#offer();
  }

  get index(): number {
    return this.#reader.meta.index;
  }

  onProgress({ snapshotIndex, storedChunks }: SnapshotProgress): void {
    if (snapshotIndex !== this.index) return;
    if (!this.#offered && storedChunks <= this.#storedChunks) return;
    this.#nextPosition = this.#offered ? storedChunks : Math.max(this.#nextPosition, storedChunks);
    this.#storedChunks = storedChunks;
    this.#offered = false;
    this.#movedAtMs = this.#context.scheduler.nowMs;
    this.#sendNextChunk();
  }

  retryIfStuck(): void {
    const { scheduler, settings } = this.#context;
    if (scheduler.nowMs - this.#movedAtMs >= settings.electionTimeoutMs / 2) this.#offer();
  }

  close(): void {
    this.#closed = true;
    if (!this.#reading) this.#reader.close();
  }

  #offer(): void {
    this.#offered = true;
    this.#movedAtMs = this.#context.scheduler.nowMs;
    this.#context.send(this.#followerId, { kind: 'snapshot-offer', snapshot: this.#reader.meta });
  }

  #sendNextChunk(): void {
    const { scheduler, settings } = this.#context;
    const position = this.#nextPosition;
    const windowEnd = this.#storedChunks + settings.maxInflightChunks;
    if (this.#reading || position >= Math.min(windowEnd, this.#reader.meta.chunkCount)) return;
    this.#reading = true;
    this.#reader.read(
      position,
      scheduler.resume((data: Uint8Array) => this.#onRead(position, data)),
    );
  }

  #onRead(position: number, data: Uint8Array): void {
    this.#reading = false;
    if (this.#closed) {
      this.#reader.close();
      return;
    }
    if (position === this.#nextPosition) {
      this.#nextPosition++;
      this.#context.send(this.#followerId, {
        kind: 'snapshot-chunk',
        snapshotIndex: this.index,
        position,
        data,
        checksum: crc32(data),
      });
    }
    this.#sendNextChunk();
  }
}
