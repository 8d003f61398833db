import { crc32 } from 'node:zlib';
import { errorMessage } from '../common/error-message.js';
import type { Context } from './context.js';
import type { Follower } from './follower.js';
import type { SnapshotChunk, SnapshotOffer } from './messages.js';
import type { NodeId, SnapshotMeta, StateMachine } from './ports.js';
import type { Snapshots } from './snapshots.js';

interface Download {
  readonly leaderId: NodeId;
  /** Two leaders may cut the same state into different chunks, so a download ends with its term. */
  readonly term: number;
  readonly meta: SnapshotMeta;
  readonly stagingId: number;
  readonly builder: ReturnType<StateMachine['restore']>;
  receivedChunks: number;
  storedChunks: number;
  bytes: number;
}

/** Takes in the leader's snapshot beside the current state, which stays until the last chunk. */
export class SnapshotReceiver {
  readonly #context: Context;
  readonly #follower: Follower;
  readonly #snapshots: Snapshots;
  #download: Download | undefined;

  constructor(context: Context, follower: Follower, snapshots: Snapshots) {
    this.#context = context;
    this.#follower = follower;
    this.#snapshots = snapshots;
  }

  onOffer({ from, term, snapshot: meta }: SnapshotOffer): void {
    const { machine, store } = this.#context;
    this.#follower.hearOfCommit(meta.index);
    this.dropIfObsolete();
    if (this.#acceptFromLog(from, meta)) return;
    if (this.#download && this.#download.meta.index > meta.index) return;
    if (this.#download?.meta.index !== meta.index) this.#discard();
    this.#download ??= {
      leaderId: from,
      term,
      meta,
      stagingId: store.newStagingId(),
      builder: machine.restore(),
      receivedChunks: 0,
      storedChunks: 0,
      bytes: 0,
    };
    this.#continue(this.#download);
  }

  /** A chunk out of turn is dropped. The leader then offers again, and learns where to go on. */
  onChunk({ term, snapshotIndex, position, data, checksum }: SnapshotChunk): void {
    const { scheduler, storage } = this.#context;
    const download = this.#download;
    if (download?.term !== term || download.meta.index !== snapshotIndex) return;
    if (position !== download.receivedChunks) return;
    const added = this.#attempt(download, () => {
      if (crc32(data) !== checksum) throw new Error(`chunk ${position} fails its checksum`);
      download.builder.add(data);
    });
    if (!added) return;
    download.receivedChunks++;
    download.bytes += data.byteLength;
    const onStored = (): void => {
      this.dropIfObsolete();
      if (this.#download !== download) return;
      download.storedChunks++;
      this.#continue(download);
    };
    storage.stageChunk(download.stagingId, position, data, scheduler.resume(onStored));
  }

  dropIfObsolete(): void {
    const { log, store } = this.#context;
    if (!this.#download) return;
    const { term, meta } = this.#download;
    if (term !== store.term || meta.index <= log.commitIndex) this.#discard();
  }

  #continue(download: Download): void {
    const { leaderId, meta, storedChunks } = download;
    if (storedChunks < meta.chunkCount) {
      const snapshotIndex = meta.index;
      this.#context.send(leaderId, { kind: 'snapshot-progress', snapshotIndex, storedChunks });
    } else if (this.#acceptFromLog(leaderId, meta)) {
      this.#discard();
    } else if (this.#attempt(download, () => download.builder.finish())) {
      this.#download = undefined;
      this.#snapshots.adopt({ stagingId: download.stagingId, meta }, download.bytes);
      this.#follower.accept(leaderId, meta.index);
    }
  }

  /**
   * A log that reaches the snapshot's last entry needs no snapshot. Installing it would also drop
   * the entries after it, which the leader may have counted.
   */
  #acceptFromLog(leaderId: NodeId, meta: SnapshotMeta): boolean {
    const { log } = this.#context;
    if (meta.index > log.commitIndex && !log.has(meta)) return false;
    log.commitTo(meta.index);
    this.#follower.accept(leaderId, log.commitIndex);
    return true;
  }

  #attempt(download: Download, step: () => void): boolean {
    try {
      step();
      return true;
    } catch (error) {
      this.#discard();
      this.#context.warn(
        `The snapshot at index ${download.meta.index} from ${download.leaderId} is unreadable ` +
          `(${errorMessage(error)}). It was discarded and will be fetched again.`,
      );
      return false;
    }
  }

  #discard(): void {
    if (this.#download) this.#context.storage.discardStaged(this.#download.stagingId);
    this.#download = undefined;
  }
}
