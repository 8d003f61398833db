import { randomBytes } from 'node:crypto';
import { link, lstat, open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errorMessage } from '../../common/error-message.js';
import { Credentials } from '../../protocol/credentials.js';
import { syncPath } from '../../storage/sync-path.js';
import type { Signature } from '../admin/log-order.js';
import { peerChannelOptions } from '../peers/connection.js';
import { type BackupHeader, readBackup } from './backup-file.js';
import { type BackupPart, BackupServiceClient } from './wire.js';

export interface SavedBackup extends BackupHeader {
  readonly bytes: number;
}

/**
 * Saves a backup from the node at `address`. The file appears only once it is whole, synced and
 * read back. A failure of the call rejects with gRPC's own error.
 */
export async function downloadBackup(
  address: string,
  path: string,
  credentials = new Credentials(),
  signature: Signature = {},
): Promise<SavedBackup> {
  await checkAbsent(path);
  const partial = `${path}.${randomBytes(4).toString('hex')}.partial`;
  try {
    await receive(address, partial, credentials, signature);
    const header = await readBackup(partial, () => undefined);
    const { size } = await lstat(partial);
    // Unlike a rename, a link fails if the name was taken meanwhile. Not every volume has links.
    await link(partial, path).catch(async () => {
      await checkAbsent(path);
      await rename(partial, path);
    });
    await syncPath(dirname(path));
    return { ...header, bytes: size };
  } catch (error) {
    if (!(error instanceof Error && 'syscall' in error)) throw error;
    throw new Error(
      `Cannot write ${path} (${errorMessage(error)}). Choose a folder that exists and has room.`,
      { cause: error },
    );
  } finally {
    await rm(partial, { force: true }).catch(() => undefined);
  }
}

async function checkAbsent(path: string): Promise<void> {
  if (await lstat(path).catch(() => undefined)) {
    throw new Error(`${path} exists, and a backup never overwrites. Give the name of a new file.`);
  }
}

async function receive(
  address: string,
  path: string,
  credentials: Credentials,
  signature: Signature,
): Promise<void> {
  const file = await open(path, 'wx', 0o600);
  const client = new BackupServiceClient(`dns:${address}`, credentials, peerChannelOptions);
  const call = client.backup({ ...signature, clusterId: '' });
  call.on('error', () => undefined);
  try {
    for await (const part of call) await file.appendFile((part as BackupPart).data);
    await file.sync();
  } finally {
    call.cancel();
    client.close();
    await file.close();
  }
}
