import { stat } from 'node:fs/promises';
import { Salvage, type SalvageSummary } from '../../coordinator/salvage.js';
import type { LogPosition } from '../../raft/ports.js';
import { checkRestorable, createRestoredFolder, stateDigest } from '../../storage/create-folder.js';
import { readStoppedFolder } from '../../storage/stopped-folder.js';
import { readBackup } from './backup-file.js';

export interface RestoreTarget {
  readonly id: string;
  readonly dataDir: string;
}

export interface RestoreReport extends SalvageSummary {
  /** The cluster that the state came from. */
  readonly sourceClusterId: string;
  /** The last log entry in the source that is known to be committed. */
  readonly index: number;
  /** Later entries in a folder. What they begin and lock is kept, and what they decide is not. */
  readonly uncertainEntries: number;
  /**
   * Where a folder's log ends, or null for a backup. This ranks survivors, as it does candidates in
   * an election. `index` does not, since a node stores what it knows to be committed late.
   */
  readonly lastEntry: LogPosition | null;
  /** Equal on all founders, or they refuse each other. */
  readonly stateDigest: string;
}

type Provenance = Pick<
  RestoreReport,
  'sourceClusterId' | 'index' | 'uncertainEntries' | 'lastEntry'
>;

/**
 * Makes data folders for founders of a new cluster, from a backup file or a stopped node's folder.
 * It writes nothing until the source is verified and every target is known to be empty.
 */
export async function restore(
  source: string,
  targets: readonly RestoreTarget[],
): Promise<RestoreReport> {
  for (const { dataDir } of targets) await checkRestorable(dataDir);
  const salvage = new Salvage();
  const load = (await isFolder(source)) ? loadFolder : loadFile;
  const provenance = await load(source, salvage);
  const chunks = [...salvage.snapshot()];
  for (const { id, dataDir } of targets) await createRestoredFolder(dataDir, id, chunks);
  return { ...provenance, ...salvage.summary(), stateDigest: stateDigest(chunks) };
}

async function isFolder(source: string): Promise<boolean> {
  try {
    return (await stat(source)).isDirectory();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
    throw new Error(`${source} does not exist. Give a backup file or a node's data folder.`, {
      cause: error,
    });
  }
}

async function loadFile(path: string, salvage: Salvage): Promise<Provenance> {
  const chunks: Buffer[] = [];
  const { clusterId, index } = await readBackup(path, (chunk) => chunks.push(chunk));
  for (const chunk of chunks) salvage.addChunk(chunk);
  return { sourceClusterId: clusterId, index, uncertainEntries: 0, lastEntry: null };
}

async function loadFolder(path: string, salvage: Salvage): Promise<Provenance> {
  const { clusterId, chunks, entries, commitIndex, lastEntry } = await readStoppedFolder(path);
  for (const chunk of chunks) salvage.addChunk(chunk);
  let uncertainEntries = 0;
  for (const entry of entries) {
    if (entry.kind !== 'command') continue;
    if (entry.index <= commitIndex) {
      salvage.applyCommitted(entry.data);
    } else {
      salvage.applyUncertain(entry.data);
      uncertainEntries++;
    }
  }
  return { sourceClusterId: clusterId, index: commitIndex, uncertainEntries, lastEntry };
}
