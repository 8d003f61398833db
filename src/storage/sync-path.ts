import { open } from 'node:fs/promises';

/** Makes the names in a folder durable. */
export async function syncPath(folder: string): Promise<void> {
  // Windows cannot open a folder for this, and journals the names by itself.
  if (process.platform === 'win32') return;
  const handle = await open(folder, 'r');
  try {
    await handle.sync();
  } finally {
    await handle.close();
  }
}
