import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createConnection } from 'mysql2/promise';
import type { Installation } from './installation.js';

export interface DatabaseServer {
  /** With every privilege, and no default database. */
  readonly url: string;
  readonly pid?: number;
  readonly stop: () => Promise<void>;
  /** Kills the server, calls `whileDown`, and starts it again on the same data and port. */
  crash(whileDown: () => Promise<unknown>): Promise<void>;
}

const START_LIMIT_MS = 90_000;

/** Starts a private server on a free port, with its data under `parent`. `options` are its flags. */
export async function startServer(
  installation: Installation,
  parent: string,
  options: readonly string[] = [],
): Promise<DatabaseServer> {
  const folder = await mkdtemp(join(parent, 'quorate-db-'));
  const remove = (): Promise<void> => rm(folder, { recursive: true, force: true });
  try {
    const flags = [...commonFlags(installation, folder), ...options];
    await initialize(installation, flags, folder);
    const port = await freePort();
    let server = await serve(installation, flags, folder, port);
    return {
      url: server.url,
      get pid() {
        return server.pid;
      },
      stop: () => server.stop().then(remove),
      async crash(whileDown) {
        await server.stop();
        await whileDown();
        server = await serve(installation, flags, folder, port);
      },
    };
  } catch (error) {
    await remove();
    throw error;
  }
}

function commonFlags(installation: Installation, folder: string): string[] {
  return [
    '--no-defaults',
    `--basedir=${installation.baseDirectory}`,
    `--datadir=${join(folder, 'data')}`,
    `--tmpdir=${folder}`,
    ...(process.getuid?.() === 0 ? ['--user=root'] : []),
    ...(installation.flavour === 'mariadb'
      ? [`--lc-messages-dir=${mariadbShare(installation).folder}`]
      : ['--skip-log-bin', '--loose-mysqlx=OFF', '--secure-file-priv=NULL']),
    '--character-set-server=utf8mb4',
    '--max-allowed-packet=64M',
    '--max-connections=500',
  ];
}

/** Where MariaDB keeps its messages and system tables, which varies by version and packaging. */
function mariadbShare({ baseDirectory }: Installation): { folder: string; prefix: string } {
  for (const name of ['share/mariadb', 'share/mysql', 'share']) {
    for (const prefix of ['mariadb', 'mysql']) {
      const folder = join(baseDirectory, name);
      if (existsSync(join(folder, `${prefix}_system_tables.sql`))) return { folder, prefix };
    }
  }
  throw new Error(`MariaDB's system table scripts are missing from ${baseDirectory}/share.`);
}

async function initialize(
  installation: Installation,
  flags: string[],
  folder: string,
): Promise<void> {
  const { program, env } = installation;
  await mkdir(join(folder, 'data'));
  if (installation.flavour === 'mysql') {
    execFileSync(program, [...flags, '--initialize-insecure'], { env, stdio: 'pipe' });
    return;
  }
  // What mariadb-install-db does, without the client programs that the script needs.
  const share = mariadbShare(installation);
  const scripts = ['system_tables', 'performance_tables', 'system_tables_data'].map((name) =>
    readFileSync(join(share.folder, `${share.prefix}_${name}.sql`), 'utf8'),
  );
  const start = 'CREATE DATABASE IF NOT EXISTS mysql;\nUSE mysql;\nSET @auth_root_socket=NULL;';
  const input = [start, ...scripts].join('\n');
  execFileSync(program, [...flags, '--bootstrap'], { env, input, stdio: 'pipe' });
}

async function serve(
  { program, env }: Installation,
  flags: string[],
  folder: string,
  port: number,
): Promise<Omit<DatabaseServer, 'crash'>> {
  const listen = ['--bind-address=127.0.0.1', `--port=${port}`, `--socket=${folder}/socket`];
  const child = spawn(program, [...flags, ...listen], { env, stdio: ['ignore', 'ignore', 'pipe'] });
  let log = '';
  child.stderr.on('data', (text: Buffer) => (log = (log + text.toString()).slice(-4000)));
  const exited = once(child, 'exit');
  // The data is thrown away, so there is nothing for a slow, clean shutdown to save.
  const kill = (): void => void child.kill('SIGKILL');
  process.once('exit', kill);
  const stop = async (): Promise<void> => {
    process.off('exit', kill);
    kill();
    await exited;
  };

  const url = `mysql://root@127.0.0.1:${port}`;
  const deadline = Date.now() + START_LIMIT_MS;
  while (!(await accepts(url))) {
    if (child.exitCode !== null || child.signalCode !== null || Date.now() > deadline) {
      await stop();
      throw new Error(`${program} did not start:\n${log}`);
    }
    await sleep(50);
  }
  return { url, pid: child.pid, stop };
}

function accepts(url: string): Promise<boolean> {
  return createConnection(url).then(
    (connection) => connection.end().then(() => true),
    () => false,
  );
}

async function freePort(): Promise<number> {
  const listener = createServer().listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const { port } = listener.address() as AddressInfo;
  await once(listener.close(), 'close');
  return port;
}
