import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { CACHE, CACHED_MARIADB } from '../../../bench/database/installation.js';
import { errorMessage } from '../../../src/common/error-message.js';

const run = promisify(execFile);

/**
 * Unpacks the distribution's MariaDB server, and the libraries it needs that this machine lacks,
 * into the user's cache. It needs no root and installs nothing.
 */
export async function fetchMariadb(): Promise<void> {
  const root = CACHED_MARIADB;
  console.error(`Fetching MariaDB into ${root} (once)...`);
  await mkdir(CACHE, { recursive: true });
  const work = await mkdtemp(join(CACHE, 'fetching-'));
  try {
    const unpacked = join(work, 'root');
    for (const archive of await download(work)) await run('dpkg-deb', ['-x', archive, unpacked]);
    // The tree appears whole or not at all. Losing the race to another test run is fine.
    await rename(unpacked, root).catch((error) => {
      if (!existsSync(root)) throw error;
    });
  } catch (error) {
    throw new Error(
      `Could not fetch MariaDB: ${errorMessage(error)}\n` +
        'Install MariaDB or MySQL, or set QUORATE_TEST_MYSQL_URL to a server that tests may use.',
      { cause: error },
    );
  } finally {
    await rm(work, { recursive: true, force: true });
  }
}

async function download(work: string): Promise<string[]> {
  const lists = join(work, 'lists');
  const archives = join(work, 'archives');
  for (const folder of [lists, archives]) await mkdir(join(folder, 'partial'), { recursive: true });
  const config = join(work, 'apt.conf');
  await writeFile(
    config,
    `Dir::State::lists "${lists}";
     Dir::Cache "${work}";
     Dir::Cache::archives "${archives}";
     Debug::NoLocking "true";
     #clear APT::Update::Pre-Invoke;
     #clear APT::Update::Post-Invoke;
     #clear APT::Update::Post-Invoke-Success;
    `.replaceAll(/^ +/gm, ''),
  );
  const apt = (...args: string[]) => run('apt-get', ['-c', config, '-qq', ...args]);

  // An unrelated broken source fails the update, so its error matters only if the download fails.
  const updateError = await apt('update').then(() => '', errorMessage);
  try {
    const { stdout } = await run('apt-cache', ['-c', config, 'pkgnames', 'mariadb-server-core']);
    // Older releases put the version in the package's name.
    const name = stdout.split('\n').find((line) => /^mariadb-server-core(-[\d.]+)?$/.test(line));
    if (name === undefined) throw new Error('apt knows no package mariadb-server-core');
    await apt('install', '--download-only', '--reinstall', '--no-install-recommends', '-y', name);
  } catch (error) {
    throw new Error(`${errorMessage(error)}\n${updateError}`, { cause: error });
  }
  const names = await readdir(archives);
  return names.filter((name) => name.endsWith('.deb')).map((name) => join(archives, name));
}
