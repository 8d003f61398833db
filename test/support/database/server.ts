import { existsSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { findInstallation, onPath } from '../../../bench/database/installation.js';
import { startServer, type DatabaseServer } from '../../../bench/database/server.js';
import { fetchMariadb } from './debian-packages.js';

export type { DatabaseServer };

/** Starts a private server on a free port, fetching one if need be. `options` are server flags. */
export async function startDatabaseServer(options: string[] = []): Promise<DatabaseServer> {
  if (!findInstallation() && onPath('apt-get') && onPath('dpkg-deb')) await fetchMariadb();
  const installation = findInstallation();
  if (installation === undefined) return startDownloadedMysql(options);
  // No test cuts the database's power, and syncing would take most of the suite's time.
  const unsynced = '--innodb-flush-log-at-trx-commit=2';
  // Tests of the packet limit move data in proportion to it.
  const smallPackets = '--max-allowed-packet=16M';
  return startServer(installation, scratchFolder(), [unsynced, smallPackets, ...options]);
}

/** Each CREATE and DROP syncs several files, which in memory costs nothing. */
function scratchFolder(): string {
  const space = existsSync('/dev/shm') ? statfsSync('/dev/shm') : undefined;
  return space && space.bavail * space.bsize > 4 * 2 ** 30 ? '/dev/shm' : tmpdir();
}

async function startDownloadedMysql(options: string[]): Promise<DatabaseServer> {
  if (options.length > 0) {
    throw new Error(
      `This test needs a server started with ${options.join(' ')}. Put mariadbd or mysqld on PATH.`,
    );
  }
  const { createDB } = await import('mysql-memory-server');
  const server = await createDB({ version: '8.4.x', xEnabled: 'OFF' });
  return {
    url: `mysql://${server.username}@127.0.0.1:${server.port}`,
    stop: server.stop,
    crash: () => Promise.reject(new Error('To restart a server, put mariadbd or mysqld on PATH.')),
  };
}
