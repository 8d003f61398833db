/** The file that says whose data folder this is. It is read before LevelDB may touch anything. */
import { mkdir, readdir, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { DATABASE_FOLDER } from './database.js';
import { Damage, StorageError } from './storage-error.js';
import { syncPath } from './sync-path.js';
import { WRITE_MARK_FILE } from './write-mark.js';

const FORMAT_VERSION = 1;
export const LABEL_FILE = 'quorate.json';

/** A folder being made holds one of these files, which becomes the label as the last step. */
export type Claim = 'creating' | 'restoring';

/** What a fresh volume or an "empty" folder may hold. */
const IGNORED_NAMES = new Set(['lost+found', '.DS_Store', '.gitkeep', '.keep']);

const versioned = z.object({ format: z.int().positive() });
const labelSchema = z.object({ nodeId: z.string(), instanceId: z.string() });

export type Label = z.infer<typeof labelSchema>;

/** The names in a folder, which need not exist. */
export async function contentsOf(path: string): Promise<string[]> {
  try {
    return (await readdir(path)).filter((name) => !IGNORED_NAMES.has(name)).sort();
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT') return [];
    if (code !== 'ENOTDIR') throw error;
    throw new StorageError('foreign', `${path} is not a folder. Choose an empty or a new folder.`);
  }
}

/** Returns undefined for a folder that is free to be made a data folder. */
export async function readLabel(path: string): Promise<Label | undefined> {
  const names = await contentsOf(path);
  if (names.includes(LABEL_FILE)) {
    return parseLabel(path, await readFile(join(path, LABEL_FILE), 'utf8'));
  }
  const stranger = names.find(
    (name) => ![DATABASE_FOLDER, WRITE_MARK_FILE, 'creating', 'restoring'].includes(name),
  );
  if (stranger !== undefined) {
    throw new StorageError(
      'foreign',
      `${path} is not a Quorate data folder and is not empty: it holds ${JSON.stringify(stranger)}. ` +
        'Choose an empty or a new folder.',
    );
  }
  if (names.includes('restoring')) {
    throw new StorageError(
      'damaged',
      `A restore into ${path} did not finish. Empty the folder and run \`quorate restore\` again.`,
    );
  }
  if (names.length === 0 || names.includes('creating')) return undefined;
  throw new Damage(`the file ${LABEL_FILE} is missing`);
}

function parseLabel(path: string, text: string): Label {
  try {
    const json: unknown = JSON.parse(text);
    const { format } = versioned.parse(json);
    if (format <= FORMAT_VERSION) return labelSchema.parse(json);
    throw new StorageError(
      'newer-format',
      `The data folder ${path} has format ${format}, and this version of Quorate reads up to ` +
        `${FORMAT_VERSION}. Run the newer version that wrote it.`,
    );
  } catch (error) {
    if (error instanceof StorageError) throw error;
    throw new Damage(`the file ${LABEL_FILE} cannot be understood`);
  }
}

export async function claimFolder(path: string, claim: Claim): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o700 });
  await writeFile(join(path, claim), '', { flag: 'a' });
  await syncPath(path);
}

/** Turns the claim into the label in one step, once everything else is on the disk. */
export async function writeLabel(path: string, claim: Claim, label: Label): Promise<void> {
  const text = `${JSON.stringify({ format: FORMAT_VERSION, ...label }, undefined, 2)}\n`;
  await writeFile(join(path, claim), text, { flush: true });
  await syncPath(join(path, DATABASE_FOLDER));
  await syncPath(path);
  await rename(join(path, claim), join(path, LABEL_FILE));
  await syncPath(path);
  await syncPath(dirname(path));
}
