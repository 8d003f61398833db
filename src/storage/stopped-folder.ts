import { constants } from 'node:fs';
import { access, cp, mkdir, mkdtemp, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { errorMessage } from '../common/error-message.js';
import type { Entry, LogPosition } from '../raft/ports.js';
import { checkTables } from './check-tables.js';
import { type Database, DATABASE_FOLDER, openDatabase } from './database.js';
import { LABEL_FILE, readLabel } from './folder-label.js';
import { readChunk, recover } from './recover.js';
import { explain, StorageError } from './storage-error.js';

interface FolderContents {
  readonly clusterId: string;
  readonly chunks: readonly Uint8Array[];
  readonly entries: readonly Entry[];
  /** Entries past this index may or may not have been committed. */
  readonly commitIndex: number;
  readonly lastEntry: LogPosition;
}

/**
 * Reads and verifies a stopped node's data folder, and leaves it as it is. Opening a LevelDB
 * rewrites it, so what is opened is a temporary copy.
 */
export async function readStoppedFolder(folder: string): Promise<FolderContents> {
  const path = resolve(folder);
  const scratch = await mkdtemp(join(tmpdir(), 'quorate-restore-'));
  const opened: Database[] = [];
  try {
    const label = await readLabel(path);
    if (!label) throw holdsNothing(path);
    opened.push(await borrowLock(path, join(scratch, 'lock')));
    const copy = join(scratch, 'copy');
    // Closing any descriptor of the lock file, as copying it does, would release the lock.
    await cp(join(path, DATABASE_FOLDER), join(copy, DATABASE_FOLDER), {
      recursive: true,
      dereference: true,
      filter: (file) => basename(file) !== 'LOCK',
    });
    const database = await openDatabase(copy, { create: false });
    opened.push(database);
    await checkTables(copy);
    const { ledger, entries } = await recover(path, label, database);
    const { clusterId, snapshot } = ledger.base;
    if (clusterId === undefined || !snapshot) throw holdsNothing(path);
    const chunks: Uint8Array[] = [];
    while (chunks.length < snapshot.meta.chunkCount) {
      chunks.push(await readChunk(database, snapshot.name, chunks.length));
    }
    const commitIndex = Math.max(ledger.head.hardState.commitIndex, snapshot.meta.index);
    const { term, index } = entries.at(-1) ?? snapshot.meta;
    const lastEntry = { term, index };
    return { clusterId, chunks, entries, commitIndex, lastEntry };
  } catch (error) {
    throw explainForRestore(path, error);
  } finally {
    for (const database of opened) await database.close();
    await rm(scratch, { recursive: true, force: true });
  }
}

/** Takes the lock of the folder at `path` through an empty database that shares its lock file. */
async function borrowLock(path: string, holder: string): Promise<Database> {
  const lockFile = join(path, DATABASE_FOLDER, 'LOCK');
  await mkdir(join(holder, DATABASE_FOLDER), { recursive: true });
  try {
    await access(lockFile, constants.W_OK);
    await symlink(lockFile, join(holder, DATABASE_FOLDER, 'LOCK'));
  } catch (error) {
    // No node can be running on a read-only volume, or without a lock file.
    const { code } = error as NodeJS.ErrnoException;
    if (code !== 'EROFS' && code !== 'ENOENT') throw error;
  }
  return openDatabase(holder, { create: true });
}

/** The usual cures are for a node that is to run on the folder. */
function explainForRestore(path: string, error: unknown): StorageError {
  const failure = explain(path, error);
  const { kind, cause } = failure;
  if (kind === 'foreign') return holdsNothing(path);
  if (cause === undefined) return failure;
  const because = (message: string): StorageError => new StorageError(kind, message, { cause });
  switch (kind) {
    case 'locked':
      return because(`A node is running on ${path}. Stop it first, or use \`quorate backup\`.`);
    case 'damaged':
      return because(
        `The data folder ${path} is damaged: ${errorMessage(cause)}. ` +
          "Restore from another node's folder, or from a backup.",
      );
    default:
      return because(
        `Cannot copy ${path} into ${tmpdir()} (${errorMessage(cause)}). ` +
          'Check the permissions, or set TMPDIR to a folder with room.',
      );
  }
}

function holdsNothing(path: string): StorageError {
  return new StorageError(
    'foreign',
    `${path} holds no cluster's state. Give a former member's data folder, which has ${LABEL_FILE} in it.`,
  );
}
