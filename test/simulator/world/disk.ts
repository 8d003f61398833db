import assert from 'node:assert/strict';
import type {
  Entry,
  HardState,
  LogPosition,
  Member,
  RaftStorage,
  SnapshotMeta,
  StorageWrite,
  StoredState,
} from '../../../src/raft/ports.js';
import type { Process } from './process.js';

/** What survives a crash. It also checks that the replica keeps its side of `RaftStorage`. */
export class Disk {
  hardState: HardState = { term: 0, votedFor: undefined, commitIndex: 0 };
  snapshot: SnapshotMeta | undefined;
  chunks: readonly Uint8Array[] = [];
  entries: Entry[] = [];
  latencyMs: () => number = () => 1;
  writeCount = 0;

  #unsynced: StorageWrite | undefined;
  #staged = new Map<number, Uint8Array[]>();
  #openReaders = 0;
  #held: (() => void)[] | undefined;

  /** The disk of a founding member. */
  found(members: readonly Member[]): void {
    this.hardState = { term: 1, votedFor: undefined, commitIndex: 1 };
    this.snapshot = { index: 1, term: 1, members, chunkCount: 0 };
  }

  get last(): LogPosition {
    return this.entries.at(-1) ?? this.snapshot ?? { index: 0, term: 0 };
  }

  get members(): readonly Member[] {
    const change = this.entries.findLast((entry) => entry.kind === 'members');
    return (change ?? this.snapshot)?.members ?? [];
  }

  /** Snapshots that are staged or open, which a replica at rest has none of. */
  get loans(): number {
    return this.#staged.size + this.#openReaders;
  }

  /** Whether the entry is stored, by itself or within the snapshot. */
  holds({ index, term }: LogPosition): boolean {
    const snapshotIndex = this.snapshot?.index ?? 0;
    return index <= snapshotIndex || this.entries[index - snapshotIndex - 1]?.term === term;
  }

  read(): StoredState {
    return { hardState: this.hardState, snapshot: this.snapshot, entries: [...this.entries] };
  }

  /** Lets no write finish until `release`. */
  hold(): void {
    this.#held ??= [];
  }

  /** Finishes the write that is waiting, and goes on holding later ones. */
  releaseOne(): void {
    this.#held?.shift()?.();
  }

  release(): void {
    const held = this.#held ?? [];
    this.#held = undefined;
    for (const finish of held) finish();
  }

  /** A write is atomic, so the one in flight is kept whole or lost whole. */
  crash({ keepUnsynced }: { keepUnsynced: boolean }): void {
    if (this.#unsynced && keepUnsynced) this.#store(this.#unsynced);
    this.#unsynced = undefined;
    this.#staged = new Map();
    this.#openReaders = 0;
    this.#held = undefined;
  }

  open(process: Process): RaftStorage {
    return {
      write: (write, done) => {
        assert.equal(this.#unsynced, undefined, 'two writes are in flight');
        this.#unsynced = write;
        this.writeCount++;
        const finish = (): void => {
          this.#store(write);
          this.#unsynced = undefined;
          done();
        };
        process.after(this.latencyMs(), () => {
          if (this.#held) this.#held.push(() => process.run(finish));
          else finish();
        });
      },
      stageChunk: (stagingId, position, chunk, done) => {
        const chunks = this.#staged.get(stagingId) ?? [];
        assert.equal(position, chunks.length, 'a chunk is staged out of order');
        this.#staged.set(stagingId, [...chunks, chunk]);
        process.after(this.latencyMs(), done);
      },
      discardStaged: (stagingId) => void this.#staged.delete(stagingId),
      openSnapshot: () => {
        const { snapshot: meta, chunks } = this;
        assert.ok(meta, 'there is no snapshot to open');
        let open = true;
        this.#openReaders++;
        return {
          meta,
          read: (position, done) => {
            assert.ok(open && position < chunks.length, 'a chunk is read that is not there');
            process.after(1, () => done(chunks[position]!));
          },
          close: () => {
            assert.ok(open, 'a snapshot is closed twice');
            open = false;
            this.#openReaders--;
          },
        };
      },
    };
  }

  #store({ snapshot, entries, hardState }: StorageWrite): void {
    if (snapshot) {
      const { meta, stagingId, discardLog } = snapshot;
      assert.ok(meta.index > (this.snapshot?.index ?? 0), 'a snapshot replaces a newer one');
      this.chunks = this.#staged.get(stagingId) ?? [];
      assert.equal(this.chunks.length, meta.chunkCount, 'a snapshot lacks chunks');
      this.#staged.delete(stagingId);
      this.snapshot = meta;
      this.entries = discardLog ? [] : this.entries.filter((entry) => entry.index > meta.index);
    }
    if (entries[0]) {
      const keptCount = entries[0].index - (this.snapshot?.index ?? 0) - 1;
      assert.ok(keptCount >= 0 && keptCount <= this.entries.length, 'the stored log has a gap');
      this.entries.length = keptCount;
      this.entries.push(...entries);
    }
    assert.ok(hardState.term >= this.hardState.term, 'the stored term falls');
    assert.ok(hardState.commitIndex <= this.last.index, 'the commit index is past the stored log');
    this.hardState = hardState;
  }
}
