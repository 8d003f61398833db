import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';

/** A server program that is ready to run. */
export interface Installation {
  readonly program: string;
  readonly flavour: 'mariadb' | 'mysql';
  readonly baseDirectory: string;
  readonly env: NodeJS.ProcessEnv;
}

export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'quorate');
/** Where the project's tests unpack MariaDB on a machine that has no server. */
export const CACHED_MARIADB = join(CACHE, `mariadb-${process.arch}`);

/** The server on PATH, else the one in the cache, else undefined. */
export function findInstallation(): Installation | undefined {
  const installed = onPath('mariadbd') ?? onPath('mysqld');
  if (installed !== undefined) return describe(installed, process.env);
  const root = CACHED_MARIADB;
  if (!existsSync(root)) return undefined;
  const libraries = [...libraryFolders(root), process.env.LD_LIBRARY_PATH].filter(Boolean);
  const env = { ...process.env, LD_LIBRARY_PATH: libraries.join(delimiter) };
  return describe(join(root, 'usr/sbin/mariadbd'), env);
}

function describe(program: string, env: NodeJS.ProcessEnv): Installation {
  const version = execFileSync(program, ['--no-defaults', '--version'], { env, encoding: 'utf8' });
  const flavour = /mariadb-|-mariadb/i.test(version.replace(program, '')) ? 'mariadb' : 'mysql';
  return { program, flavour, baseDirectory: dirname(dirname(realpathSync(program))), env };
}

export function onPath(name: string): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

function libraryFolders(root: string): string[] {
  return [join(root, 'lib'), join(root, 'usr/lib')]
    .filter((folder) => existsSync(folder))
    .flatMap((folder) => [
      folder,
      ...readdirSync(folder)
        .filter((name) => name.includes('-linux-'))
        .map((name) => join(folder, name)),
    ]);
}
