import { assert } from '../common/assert.js';
import { RaftLog } from './log.js';
import type {
  Entry,
  NodeId,
  RaftStorage,
  SnapshotMeta,
  StorageWrite,
  StoredState,
} from './ports.js';
import type { Scheduler } from './scheduler.js';

/** A snapshot whose chunks are all staged. */
export interface StagedSnapshot {
  readonly stagingId: number;
  readonly meta: SnapshotMeta;
}

interface WriteInFlight {
  /** Lowered when entries are replaced meanwhile: the write then holds the wrong ones. */
  lastIndex: number;
  readonly startedAtMs: number;
  readonly waiters: (() => void)[];
}

/**
 * The term, the vote and the log. A change takes effect in memory at once and reaches the disk in
 * the next write, so whatever is promised to another node must first check what is synced.
 */
export class Store {
  readonly log = new RaftLog();
  readonly #storage: RaftStorage;
  readonly #scheduler: Scheduler;
  readonly #logTailBytes: number;
  readonly #writeSoon: () => void;

  #term: number;
  #votedFor: NodeId | undefined;
  #snapshotIndex: number;
  #syncedTerm: number;
  #syncedIndex: number;
  #syncedSnapshotIndex: number;
  #lastStagingId = 0;

  #inFlight: WriteInFlight | undefined;
  /** What the next write will carry. */
  #changed = false;
  #firstUnwrittenIndex: number;
  #unwrittenSnapshot: StagedSnapshot | undefined;
  #waiters: (() => void)[] = [];

  constructor(
    { hardState, snapshot, entries }: StoredState,
    storage: RaftStorage,
    scheduler: Scheduler,
    logTailBytes: number,
  ) {
    this.#storage = storage;
    this.#scheduler = scheduler;
    this.#logTailBytes = logTailBytes;
    this.#writeSoon = scheduler.batched(() => this.#write());

    if (snapshot) this.log.reset(snapshot);
    for (const entry of entries) this.log.append(entry);
    this.log.commitTo(hardState.commitIndex);
    this.#term = this.#syncedTerm = Math.max(hardState.term, this.log.last.term);
    this.#votedFor = hardState.votedFor;
    this.#snapshotIndex = this.#syncedSnapshotIndex = this.log.baseIndex;
    this.#syncedIndex = this.log.lastIndex;
    this.#firstUnwrittenIndex = this.log.lastIndex + 1;
  }

  get term(): number {
    return this.#term;
  }

  get votedFor(): NodeId | undefined {
    return this.#votedFor;
  }

  /** The index of the newest snapshot, which may still be on its way to the disk. */
  get snapshotIndex(): number {
    return this.#snapshotIndex;
  }

  get syncedTerm(): number {
    return this.#syncedTerm;
  }

  /** The disk and the memory hold the same log up to here. */
  get syncedIndex(): number {
    return this.#syncedIndex;
  }

  get syncedSnapshotIndex(): number {
    return this.#syncedSnapshotIndex;
  }

  /** How long the write in flight has taken so far. */
  get writingForMs(): number {
    return this.#inFlight ? this.#scheduler.nowMs - this.#inFlight.startedAtMs : 0;
  }

  enterTerm(term: number): void {
    assert(term > this.#term, 'the term only rises');
    this.#term = term;
    this.#votedFor = undefined;
    this.#markChanged();
  }

  vote(candidateId: NodeId): void {
    if (this.#votedFor === candidateId) return;
    assert(this.#votedFor === undefined, 'a node votes once in a term');
    this.#votedFor = candidateId;
    this.#markChanged();
  }

  /** Adds an entry, in place of any that the log holds from its index on. */
  append(entry: Entry): void {
    if (entry.index <= this.log.lastIndex) {
      this.log.truncateFrom(entry.index);
      this.#distrustAfter(entry.index - 1);
      this.#firstUnwrittenIndex = Math.min(this.#firstUnwrittenIndex, entry.index);
    }
    this.log.append(entry);
    this.#markChanged();
  }

  newStagingId(): number {
    return ++this.#lastStagingId;
  }

  /** Makes a snapshot of this node's own state the current one. */
  saveSnapshot(snapshot: StagedSnapshot): void {
    assert(snapshot.meta.index > this.#snapshotIndex, 'a snapshot replaces an older one');
    if (this.#unwrittenSnapshot) this.#storage.discardStaged(this.#unwrittenSnapshot.stagingId);
    this.#unwrittenSnapshot = snapshot;
    this.#snapshotIndex = snapshot.meta.index;
    this.#markChanged();
  }

  /** Puts the leader's snapshot in place of a log that is too short or disagrees with it. */
  installSnapshot(snapshot: StagedSnapshot): void {
    this.#distrustAfter(this.log.commitIndex);
    this.log.reset(snapshot.meta);
    this.#firstUnwrittenIndex = snapshot.meta.index + 1;
    this.saveSnapshot(snapshot);
  }

  /** Runs `work` once every change made so far is on disk: at once if it already is. */
  afterSync(work: () => void): void {
    if (this.#changed) this.#waiters.push(work);
    else if (this.#inFlight) this.#inFlight.waiters.push(work);
    else work();
  }

  #distrustAfter(index: number): void {
    this.#syncedIndex = Math.min(this.#syncedIndex, index);
    if (this.#inFlight) this.#inFlight.lastIndex = Math.min(this.#inFlight.lastIndex, index);
  }

  #markChanged(): void {
    this.#changed = true;
    if (!this.#inFlight) this.#writeSoon();
  }

  #write(): void {
    if (this.#inFlight || !this.#changed) return;
    const write = this.#nextWrite();
    const startedAtMs = this.#scheduler.nowMs;
    const inFlight = { lastIndex: this.log.lastIndex, startedAtMs, waiters: this.#waiters };
    this.#inFlight = inFlight;
    this.#changed = false;
    this.#firstUnwrittenIndex = this.log.lastIndex + 1;
    this.#unwrittenSnapshot = undefined;
    this.#waiters = [];
    this.#storage.write(
      write,
      this.#scheduler.resume(() => this.#onSynced(write, inFlight)),
    );
  }

  #nextWrite(): StorageWrite {
    const hardState = {
      term: this.#term,
      votedFor: this.#votedFor,
      commitIndex: this.log.commitIndex,
    };
    const snapshot = this.#unwrittenSnapshot;
    if (!snapshot) return { hardState, entries: this.log.slice(this.#firstUnwrittenIndex) };

    // If nothing after the snapshot has been written yet, what the disk has there is left over.
    const discardLog = this.#firstUnwrittenIndex <= snapshot.meta.index + 1;
    const entries = this.log.slice(Math.max(this.#firstUnwrittenIndex, snapshot.meta.index + 1));
    return { hardState, entries, snapshot: { ...snapshot, discardLog } };
  }

  #onSynced({ hardState, snapshot }: StorageWrite, { lastIndex, waiters }: WriteInFlight): void {
    this.#inFlight = undefined;
    this.#syncedTerm = hardState.term;
    this.#syncedIndex = lastIndex;
    if (snapshot) {
      this.#syncedSnapshotIndex = snapshot.meta.index;
      this.log.compact(snapshot.meta.index, this.#logTailBytes);
    }
    for (const work of waiters) work();
    this.#write();
  }
}
