import { assert, required } from '../common/assert.js';
import type { Entry, HardState, RaftStorage, SnapshotReader, StorageWrite } from '../raft/ports.js';
import { ChunkStore } from './chunk-store.js';
import { compact, type Database } from './database.js';
import {
  type Base,
  checksumOf,
  encodeBase,
  encodeEntry,
  encodeHead,
  type Head,
  type KeyRange,
  keys,
  ranges,
  sumOf,
} from './records.js';
import { type Ledger, readChunk } from './recover.js';
import type { WriteMark } from './write-mark.js';

/** How long the write mark may stay unsynced, which is how far it can lag after a power cut. */
const MARK_SYNC_INTERVAL_MS = 1000;

/** Left to itself, `level` adds the encodings to each operation, in a way that V8 is slow at. */
const SYNCED = { sync: true, keyEncoding: 'utf8', valueEncoding: 'buffer' } as const;

type Operation = { type: 'put'; key: string; value: Buffer } | { type: 'del'; key: string };

interface Change {
  readonly base?: Base;
  readonly discardLog?: boolean;
  readonly entries: readonly Entry[];
  readonly hardState: HardState;
}

/** Raft's log, hard state and snapshots in LevelDB. Each write is one synced batch. */
export class LevelStorage implements RaftStorage {
  readonly #database: Database;
  readonly #mark: WriteMark;
  readonly #onFailure: (error: unknown) => void;
  readonly #chunks: ChunkStore;
  readonly #stagedNames = new Map<number, string>();
  readonly #running = new Set<Promise<unknown>>();
  readonly #markTimer: NodeJS.Timeout;
  #base: Base;
  #baseChecksum: number;
  #head: Head;
  #entryChecksums: number[];
  #entryChecksumSum: number;
  #writing = false;
  #reclaiming: Promise<void> = Promise.resolve();
  /** After a failure or `close`, nothing starts and nothing calls back. */
  #stopped = false;

  constructor(options: {
    database: Database;
    mark: WriteMark;
    ledger: Ledger;
    onFailure: (error: unknown) => void;
  }) {
    this.#database = options.database;
    this.#mark = options.mark;
    this.#onFailure = options.onFailure;
    this.#base = options.ledger.base;
    this.#baseChecksum = options.ledger.baseChecksum;
    this.#head = options.ledger.head;
    this.#entryChecksums = options.ledger.entryChecksums;
    this.#entryChecksumSum = sumOf(this.#entryChecksums);
    this.#chunks = new ChunkStore(this.#database, (range) => this.#reclaim(range));
    if (this.#base.snapshot) this.#chunks.retain(this.#base.snapshot.name);
    this.#markTimer = setInterval(() => this.#run(() => this.#mark.sync()), MARK_SYNC_INTERVAL_MS);
    this.#markTimer.unref();
  }

  get base(): Base {
    return this.#base;
  }

  get hardState(): HardState {
    return this.#head.hardState;
  }

  write(write: StorageWrite, done: () => void): void {
    if (this.#stopped) return;
    if (!write.snapshot) {
      const written = this.#commit(write);
      this.#run(() => written, done);
      return;
    }

    const { stagingId, meta, discardLog } = write.snapshot;
    const name = this.#stagedNames.get(stagingId);
    assert(name !== undefined || meta.chunkCount === 0, "a snapshot's chunks are staged first");
    this.#stagedNames.delete(stagingId);
    const replaced = this.#base.snapshot;
    const base = { ...this.#base, snapshot: { name: name ?? this.#chunks.create(), meta } };
    const written = this.#commit({ ...write, base, discardLog });
    this.#run(async () => {
      await written;
      if (replaced) this.#chunks.release(replaced.name);
      this.#reclaim(ranges.entries(0, meta.index));
    }, done);
  }

  /** Changes whose data this is. Only for a node that does not take part in Raft yet. */
  async writeBase(base: Base, hardState: HardState): Promise<void> {
    if (base.snapshot && !this.#base.snapshot) this.#chunks.retain(base.snapshot.name);
    await this.#commit({ base, entries: [], hardState });
    await this.#mark.sync();
  }

  stageChunk(stagingId: number, position: number, chunk: Uint8Array, done: () => void): void {
    const name = this.#stagedNames.get(stagingId) ?? this.#chunks.create();
    this.#stagedNames.set(stagingId, name);
    this.#run(() => this.#chunks.put(name, position, chunk), done);
  }

  discardStaged(stagingId: number): void {
    const name = this.#stagedNames.get(stagingId);
    if (name === undefined) return;
    this.#stagedNames.delete(stagingId);
    this.#chunks.release(name);
  }

  openSnapshot(): SnapshotReader {
    const { name, meta } = required(this.#base.snapshot, 'the snapshot');
    this.#chunks.retain(name);
    let open = true;
    return {
      meta,
      read: (position, done) => {
        assert(open && position < meta.chunkCount, 'a chunk is read from an open snapshot');
        // LevelDB fixes what a read sees when it is made, so closing the reader cannot spoil it.
        this.#run(() => readChunk(this.#database, name, position), done);
      },
      close: () => {
        if (open) this.#chunks.release(name);
        open = false;
      },
    };
  }

  /** Deletes what a crash left behind: staged chunks, and whatever the snapshot replaced. */
  async sweep(): Promise<void> {
    const { snapshot } = this.#base;
    const { gte, lt } = ranges.allChunks;
    const kept = snapshot ? ranges.chunks(snapshot.name) : { gte: lt, lt };
    const garbage = [
      { gte, lt: kept.gte },
      { gte: kept.lt, lt },
      ranges.entries(0, snapshot?.meta.index ?? 0),
    ];
    for (const range of garbage) {
      if ((await this.#database.keys({ ...range, limit: 1 }).all()).length === 0) continue;
      await this.#database.clear(range);
      this.#run(() => compact(this.#database, range));
    }
  }

  /** Resolves once all work that has been started, reclaiming space included, has ended. */
  async idle(): Promise<void> {
    while (this.#running.size > 0) await Promise.allSettled(this.#running);
  }

  async close(): Promise<void> {
    this.#stopped = true;
    clearInterval(this.#markTimer);
    await this.idle();
    // A mark that cannot be synced only lags, and a failing disk has been reported already.
    await this.#mark.sync().catch(() => undefined);
    await this.#mark.close();
    await this.#database.close();
  }

  /** Not `async`, so that a broken invariant is thrown at the caller, not taken for a bad disk. */
  #commit(change: Change): Promise<void> {
    assert(!this.#writing, 'one write is in flight at a time');
    this.#writing = true;
    const operations = this.#plan(change);
    const { sequence } = this.#head;
    return this.#database.batch(operations, SYNCED).then(() => {
      this.#mark.advance(sequence);
      this.#base = change.base ?? this.#base;
      this.#writing = false;
    });
  }

  /** Turns a change into a batch, and brings the head and the checksums up to date with it. */
  #plan({ base, discardLog, entries, hardState }: Change): Operation[] {
    const operations: Operation[] = [];
    const snapshotIndex = (base ?? this.#base).snapshot?.meta.index ?? 0;
    if (base) {
      const value = encodeBase(base);
      operations.push({ type: 'put', key: keys.base, value });
      this.#baseChecksum = checksumOf(value);
      const coveredCount = snapshotIndex - (this.#base.snapshot?.meta.index ?? 0);
      assert(coveredCount >= 0, 'snapshots only move forward');
      this.#entryChecksums = discardLog ? [] : this.#entryChecksums.slice(coveredCount);
      this.#entryChecksumSum = sumOf(this.#entryChecksums);
    }

    const checksums = this.#entryChecksums;
    const keptCount = entries[0] ? entries[0].index - snapshotIndex - 1 : checksums.length;
    assert(keptCount >= 0 && keptCount <= checksums.length, 'entries continue the stored log');
    let sum = this.#entryChecksumSum - sumOf(checksums.splice(keptCount));
    for (const entry of entries) {
      assert(entry.index === snapshotIndex + checksums.length + 1, 'entries are consecutive');
      const key = keys.entry(entry.index);
      const value = encodeEntry(key, entry);
      operations.push({ type: 'put', key, value });
      checksums.push(checksumOf(value));
      sum = (sum + checksumOf(value)) >>> 0;
    }
    this.#entryChecksumSum = sum >>> 0;

    const lastIndex = snapshotIndex + checksums.length;
    for (let index = lastIndex + 1; index <= this.#head.lastIndex; index++) {
      operations.push({ type: 'del', key: keys.entry(index) });
    }
    const checksumSum = sumOf([this.#baseChecksum, this.#entryChecksumSum]);
    this.#head = { sequence: this.#head.sequence + 1, hardState, lastIndex, checksumSum };
    operations.push({ type: 'put', key: keys.head, value: encodeHead(this.#head) });
    return operations;
  }

  /** Deletes records that nothing refers to. Ranges take turns, to leave threads for the log. */
  #reclaim(range: KeyRange): void {
    this.#run(() => {
      this.#reclaiming = this.#reclaiming.then(async () => {
        if (this.#stopped) return;
        await this.#database.clear(range);
        await compact(this.#database, range);
      });
      return this.#reclaiming;
    });
  }

  #run<Result>(start: () => Promise<Result>, done?: (result: Result) => void): void {
    if (this.#stopped) return;
    const work = start();
    this.#running.add(work);
    work.then(
      (result) => {
        this.#running.delete(work);
        if (!this.#stopped) done?.(result);
      },
      (error: unknown) => {
        this.#running.delete(work);
        if (this.#stopped) return;
        this.#stopped = true;
        this.#onFailure(error);
      },
    );
  }
}
