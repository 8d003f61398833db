import { resolve } from 'node:path';
import { assert, required } from '../common/assert.js';
import type { Entry, HardState, Member, NodeId, StoredState } from '../raft/ports.js';
import { checkTables } from './check-tables.js';
import { createFolder, FOUNDING_POSITION, FOUNDING_SNAPSHOT_NAME } from './create-folder.js';
import { openDatabase } from './database.js';
import { type Label, readLabel } from './folder-label.js';
import { LevelStorage } from './level-storage.js';
import type { Base } from './records.js';
import { recover } from './recover.js';
import { explain, StorageError } from './storage-error.js';
import { WriteMark } from './write-mark.js';

interface DataFolderOptions {
  readonly path: string;
  readonly nodeId: NodeId;
  /** Called at most once, when the disk fails. The storage then does nothing more. */
  readonly onFailure: (error: StorageError) => void;
}

/** A node's data folder, verified and locked. Everything that fails here is a `StorageError`. */
export class DataFolder {
  readonly path: string;
  readonly storage: LevelStorage;
  #entries: readonly Entry[] | undefined;

  private constructor(path: string, storage: LevelStorage, entries: readonly Entry[]) {
    this.path = path;
    this.storage = storage;
    this.#entries = entries;
  }

  /** Opens the folder, making it first if it is empty or absent. */
  static async open(options: DataFolderOptions): Promise<DataFolder> {
    const path = resolve(options.path);
    // Undone in reverse order if a later step fails.
    const opened: { close(): Promise<void> }[] = [];
    try {
      const label = await labelFor(path, options.nodeId);
      const database = await openDatabase(path, { create: false });
      opened.push(database);
      await checkTables(path);
      const { ledger, entries } = await recover(path, label, database);
      const mark = await WriteMark.open(path, { create: false });
      opened.push(mark);
      // A write that a crash left unmarked counts from now on, as the node may acknowledge it.
      mark.advance(ledger.head.sequence);
      const onFailure = (error: unknown): void => options.onFailure(explain(path, error));
      const storage = new LevelStorage({ database, mark, ledger, onFailure });
      opened.push(storage);
      await storage.sweep();
      return new DataFolder(path, storage, entries);
    } catch (error) {
      for (const part of opened.reverse()) await part.close().catch(() => undefined);
      throw explain(path, error);
    }
  }

  /** Made with the folder, so it tells this node from an earlier one with the same id. */
  get instanceId(): string {
    return this.storage.base.instanceId;
  }

  /** Undefined until `found` or `join`. */
  get clusterId(): string | undefined {
    return this.storage.base.clusterId;
  }

  /** The cluster's first members. */
  get founders(): readonly Member[] {
    return this.storage.base.founders;
  }

  /** A digest of the state that the folder was restored with, or empty. */
  get restoredFrom(): string {
    return this.storage.base.restoredFrom;
  }

  /** Makes this node a founder: its founding snapshot holds the restored state, if there is one. */
  async found(clusterId: string, founders: readonly Member[]): Promise<void> {
    const { base } = this.storage;
    const chunkCount = base.snapshot?.meta.chunkCount ?? 0;
    const meta = { ...FOUNDING_POSITION, members: founders, chunkCount };
    await this.#enterCluster(
      { ...base, clusterId, founders, snapshot: { name: FOUNDING_SNAPSHOT_NAME, meta } },
      { term: meta.term, votedFor: undefined, commitIndex: meta.index },
    );
  }

  /** Ties this node to a running cluster, whose leader will send it the state. */
  async join(clusterId: string, founders: readonly Member[]): Promise<void> {
    assert(this.restoredFrom === '', 'a restored folder founds a cluster');
    await this.#enterCluster({ ...this.storage.base, clusterId, founders }, this.storage.hardState);
  }

  /** What Raft starts from. It is given out once, so that the folder does not pin the old log. */
  takeStoredState(): StoredState {
    const entries = required(this.#entries, 'the stored log');
    this.#entries = undefined;
    const { hardState, base } = this.storage;
    return { hardState, snapshot: base.snapshot?.meta, entries };
  }

  /** Waits for the writes in flight, and unlocks the folder. */
  async close(): Promise<void> {
    await this.storage.close();
  }

  async #enterCluster(base: Base, hardState: HardState): Promise<void> {
    assert(this.clusterId === undefined, 'a folder belongs to one cluster for good');
    await this.storage.writeBase(base, hardState).catch((error: unknown) => {
      throw explain(this.path, error);
    });
  }
}

async function labelFor(path: string, nodeId: NodeId): Promise<Label> {
  if (!(await readLabel(path))) await createFolder(path, nodeId);
  const label = required(await readLabel(path), 'the label of a new folder');
  if (label.nodeId === nodeId) return label;
  throw new StorageError(
    'foreign',
    `The data folder ${path} belongs to node ${JSON.stringify(label.nodeId)}, not to ` +
      `${JSON.stringify(nodeId)}. Correct the id, or give each node a folder of its own.`,
  );
}
