/** Three of Seata's servers in Raft mode, from an installation that the user supplies. */
import { spawn, type ChildProcess } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { networkInterfaces, tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { required } from '../../src/common/assert.js';
import { loopbackNames, propertyFlags, type Properties } from './java.js';
import type { OwnCluster, Victim } from './series.js';

/** Seata would swap 127.0.0.1 for another address of the machine. */
const HOST = '127.0.0.2';
const NODES = [1, 2, 3];
const httpPort = (node: number): number => 12700 + node;
const seataPort = (node: number): number => 12800 + node;
const raftPort = (node: number): number => 12900 + node;
const START_LIMIT_MS = 180_000;
const POLL_MS = 200;

const REQUIRED: Properties = {
  'server.address': HOST,
  'seata.store.mode': 'raft',
  'seata.server.raft.server-addr': NODES.map((node) => `${HOST}:${raftPort(node)}`).join(),
  'seata.server.raft.sync': true,
  'seata.metrics.enabled': false,
  // Lets clients find the leader without logging in.
  'seata.security.ignore.urls': '/metadata/v1/**,/health,/error',
};

interface Listing {
  readonly nodes?: readonly { role: string; transaction: { port: number } }[];
}

interface SeataOptions {
  readonly classPath: string;
  readonly settings: Properties;
  readonly jvm: readonly string[];
}

export class SeataCluster implements OwnCluster {
  readonly httpAddresses = NODES.map((node) => `${HOST}:${httpPort(node)}`);
  readonly #options: SeataOptions;
  readonly #dir: string;
  readonly #running = new Map<number, { java: ChildProcess; closed: Promise<unknown> }>();
  readonly #killAll = (): void => this.#running.forEach(({ java }) => java.kill('SIGKILL'));

  static async start(options: SeataOptions): Promise<SeataCluster> {
    if (Object.values(networkInterfaces()).some((list) => list?.some((own) => !own.internal))) {
      throw new Error(
        "Seata's server listens on every interface. Run this where loopback is the only one: " +
          "unshare --map-root-user --net sh -c 'ip link set lo up && COMMAND'",
      );
    }
    const cluster = new SeataCluster(options, await mkdtemp(join(tmpdir(), 'seata-')));
    try {
      await Promise.all(NODES.map((node) => cluster.#launch(node)));
      await cluster.#leader();
    } catch (error) {
      await cluster.stop();
      throw error;
    }
    return cluster;
  }

  private constructor(options: SeataOptions, dir: string) {
    this.#options = options;
    this.#dir = dir;
    process.on('exit', this.#killAll);
  }

  get pids(): number[] {
    return [...this.#running.values()].flatMap(({ java }) => java.pid ?? []);
  }

  async leader(): Promise<Victim> {
    const node = await this.#leader();
    const { java, closed } = required(this.#running.get(node), "the leader's process");
    return {
      kill: () => {
        java.kill('SIGKILL');
        return closed;
      },
      revive: () => this.#launch(node),
    };
  }

  async stop(): Promise<void> {
    this.#killAll();
    process.off('exit', this.#killAll);
    await Promise.all([...this.#running.values()].map(({ closed }) => closed));
    await rm(this.#dir, { recursive: true, force: true });
  }

  async #launch(node: number): Promise<void> {
    const { classPath, settings, jvm } = this.#options;
    const properties = propertyFlags({
      ...(await loopbackNames()),
      ...REQUIRED,
      'server.port': httpPort(node),
      'server.raftPort': raftPort(node),
      'seata.store.file.dir': join(this.#dir, 'data'),
      'log.home': join(this.#dir, 'logs'),
      'java.io.tmpdir': this.#dir,
      'user.home': this.#dir,
      ...settings,
    });
    const program = ['-cp', classPath, 'org.apache.seata.server.ServerApplication'];
    const place = ['-h', HOST, '-p', String(seataPort(node)), '-n', String(node)];
    const output = openSync(this.#outputFile(node), 'w');
    const java = spawn('java', [...jvm, ...properties, ...program, ...place], {
      cwd: this.#dir,
      stdio: ['ignore', output, output],
    });
    closeSync(output);
    const closed = new Promise((resolve) => java.on('close', resolve).on('error', resolve));
    this.#running.set(node, { java, closed });
  }

  /** Waits until every node has started, and they name the same leader. */
  async #leader(): Promise<number> {
    const giveUpAtMs = performance.now() + START_LIMIT_MS;
    while (performance.now() < giveUpAtMs) {
      const views = await Promise.all(NODES.map((node) => this.#view(node)));
      const [leader] = views;
      if (leader && views.every((view) => view === leader)) return leader;
      await sleep(POLL_MS);
    }
    throw new Error(`Seata's nodes agreed on no leader in ${START_LIMIT_MS / 1000} seconds.`);
  }

  async #view(node: number): Promise<number | undefined> {
    if (this.#running.get(node)?.java.exitCode !== null) {
      const output = await readFile(this.#outputFile(node), 'utf8');
      throw new Error(`Seata's node ${node} has stopped:\n${output.slice(-4000)}`);
    }
    try {
      const url = `http://${HOST}:${httpPort(node)}`;
      if ((await (await fetch(`${url}/health`)).text()) !== 'ok') return undefined;
      const response = await fetch(`${url}/metadata/v1/cluster?group=default`);
      const { nodes } = (await response.json()) as Listing;
      const port = nodes?.find(({ role }) => role === 'LEADER')?.transaction.port;
      return NODES.find((each) => seataPort(each) === port);
    } catch {
      // It is still starting.
      return undefined;
    }
  }

  #outputFile(node: number): string {
    return join(this.#dir, `node-${node}.out`);
  }
}
