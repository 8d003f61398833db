/** The values that Raft works on, and the ports through which a replica reaches the world. */

export type NodeId = string;

export interface Member {
  readonly id: NodeId;
  /** A learner gets the log but neither campaigns nor counts towards a majority. */
  readonly role: 'voter' | 'learner';
  /** What the host knows of the node, such as its addresses. Raft only carries it. */
  readonly attributes: Readonly<Record<string, string>>;
}

export interface LogPosition {
  readonly index: number;
  readonly term: number;
}

export type Entry = LogPosition &
  (
    | { readonly kind: 'command'; readonly data: Uint8Array }
    | { readonly kind: 'members'; readonly members: readonly Member[] }
    /** A leader's first entry, which commits what it inherited. */
    | { readonly kind: 'empty' }
  );

export interface HardState {
  readonly term: number;
  readonly votedFor: NodeId | undefined;
  /** A lower bound: it is stored only when something else is. */
  readonly commitIndex: number;
}

/** A snapshot holds the state after the entry at this position. */
export interface SnapshotMeta extends LogPosition {
  readonly members: readonly Member[];
  readonly chunkCount: number;
}

/**
 * What a node finds at start. A founding member starts from a snapshot at index 1 and term 1 that
 * names the members; one that is to join a running cluster starts with no snapshot.
 */
export interface StoredState {
  readonly hardState: HardState;
  readonly snapshot: SnapshotMeta | undefined;
  /** Every stored entry after the snapshot. */
  readonly entries: readonly Entry[];
}

/** One atomic, synced change to the disk. Its parts apply in the order given here. */
export interface StorageWrite {
  /**
   * Makes the chunks staged under `stagingId` the current snapshot, and drops the previous one and
   * the entries up to its index. With `discardLog` the entries after it go too.
   */
  readonly snapshot?: {
    readonly stagingId: number;
    readonly meta: SnapshotMeta;
    readonly discardLog: boolean;
  };
  /** Consecutive entries, which replace every stored entry from the first one's index on. */
  readonly entries: readonly Entry[];
  readonly hardState: HardState;
}

/**
 * Callbacks run later, never inside the call, and only on success. After a failure the storage
 * tells its host, which stops the node, and calls back no more.
 */
export interface RaftStorage {
  /** The replica has at most one write in flight. */
  write(write: StorageWrite, done: () => void): void;
  /** Stores one chunk of a snapshot being taken or received. A restart forgets staged chunks. */
  stageChunk(stagingId: number, position: number, chunk: Uint8Array, done: () => void): void;
  discardStaged(stagingId: number): void;
  /** Opens the current snapshot. It stays readable until closed, even if a newer one replaces it. */
  openSnapshot(): SnapshotReader;
}

export interface SnapshotReader {
  readonly meta: SnapshotMeta;
  read(position: number, done: (chunk: Uint8Array) => void): void;
  close(): void;
}

/** The state that the log replicates. */
export interface StateMachine {
  apply(data: Uint8Array, position: LogPosition): void;
  /**
   * Captures the state as it is now. The chunks are made one at a time, while entries go on being
   * applied.
   */
  snapshot(): Iterator<Uint8Array, void>;
  /** Starts to build a state from chunks. `finish` puts it in place of the current one. */
  restore(): { add(chunk: Uint8Array): void; finish(): void };
}

export interface Runtime {
  /** A clock that never goes back, with no meaning outside this process. */
  monotonicMs(): number;
  /** A number from 0 up to, but not including, 1. */
  random(): number;
  /** Runs `work` after the events that are already waiting, so that they share a batch. */
  defer(work: () => void): void;
}
