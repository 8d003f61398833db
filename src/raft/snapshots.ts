import type { Applier } from './applier.js';
import type { Context } from './context.js';
import type { LogPosition, Member } from './ports.js';
import type { StagedSnapshot } from './store.js';

interface Capture {
  readonly position: LogPosition;
  readonly members: readonly Member[];
  readonly stagingId: number;
  readonly chunks: Iterator<Uint8Array, void>;
  chunkCount: number;
  bytes: number;
}

/** This node's own snapshot: loads it at start, and takes a new one when the log has grown. */
export class Snapshots {
  readonly #context: Context;
  readonly #applier: Applier;
  #capture: Capture | undefined;
  #currentBytes = 0;
  /** In order of index. */
  readonly #requests: { readonly index: number; readonly done: () => void }[] = [];

  constructor(context: Context, applier: Applier) {
    this.#context = context;
    this.#applier = applier;
  }

  load(done: () => void): void {
    const { machine, scheduler, storage, store } = this.#context;
    if (store.snapshotIndex === 0) {
      scheduler.defer(done);
      return;
    }
    const reader = storage.openSnapshot();
    const builder = machine.restore();
    const loadFrom = (position: number): void => {
      if (position < reader.meta.chunkCount) {
        const onRead = (chunk: Uint8Array): void => {
          builder.add(chunk);
          this.#currentBytes += chunk.byteLength;
          loadFrom(position + 1);
        };
        reader.read(position, scheduler.resume(onRead));
        return;
      }
      builder.finish();
      this.#applier.skipTo(reader.meta.index);
      reader.close();
      done();
    };
    scheduler.defer(() => loadFrom(0));
  }

  /** Calls `done` once the stored snapshot covers everything applied so far. */
  request(done: () => void): void {
    const index = this.#applier.appliedIndex;
    this.#context.scheduler.defer(() => this.#requests.push({ index, done }));
  }

  /** Takes over a snapshot from the leader, which the machine has just restored. */
  adopt(snapshot: StagedSnapshot, bytes: number): void {
    const { storage, store } = this.#context;
    if (this.#capture) {
      this.#capture.chunks.return?.();
      storage.discardStaged(this.#capture.stagingId);
      this.#capture = undefined;
    }
    store.installSnapshot(snapshot);
    this.#applier.skipTo(snapshot.meta.index);
    this.#currentBytes = bytes;
  }

  advance(): void {
    const { store } = this.#context;
    while ((this.#requests[0]?.index ?? Infinity) <= store.syncedSnapshotIndex) {
      this.#requests.shift()?.done();
    }
    if (!this.#capture && this.#isDue()) this.#startCapture();
  }

  /** Waiting for as much log as the snapshot is large keeps the cost per entry constant. */
  #isDue(): boolean {
    const { log, settings, store } = this.#context;
    if ((this.#requests.at(-1)?.index ?? 0) > store.snapshotIndex) return true;
    const logBytes = log.bytesBetween(store.snapshotIndex, this.#applier.appliedIndex);
    return logBytes >= Math.max(settings.snapshotAfterBytes, this.#currentBytes);
  }

  #startCapture(): void {
    const { log, machine, scheduler, store } = this.#context;
    const index = this.#applier.appliedIndex;
    const capture: Capture = {
      position: log.positionAt(index),
      members: log.membersAt(index),
      stagingId: store.newStagingId(),
      chunks: machine.snapshot(),
      chunkCount: 0,
      bytes: 0,
    };
    this.#capture = capture;
    scheduler.defer(() => this.#stageNextChunk(capture));
  }

  /** Makes one chunk and waits for the disk, which leaves the event loop free in between. */
  #stageNextChunk(capture: Capture): void {
    if (this.#capture !== capture) return;
    const { scheduler, storage, store } = this.#context;
    const { position, members, stagingId, chunkCount } = capture;
    const next = capture.chunks.next();
    if (next.done) {
      this.#capture = undefined;
      this.#currentBytes = capture.bytes;
      store.saveSnapshot({ stagingId, meta: { ...position, members, chunkCount } });
      return;
    }
    capture.chunkCount++;
    capture.bytes += next.value.byteLength;
    const onStored = scheduler.resume(() => this.#stageNextChunk(capture));
    storage.stageChunk(stagingId, chunkCount, next.value, onStored);
  }
}
