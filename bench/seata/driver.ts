/** Runs the Java load driver in src/, and talks to it. */
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { readdir } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { required } from '../../src/common/assert.js';
import type { Percentiles } from '../results.js';
import {
  compile,
  JAVA_DIR,
  NEWEST_CLIENT,
  propertyFlags,
  TARGET_DIR,
  type Properties,
} from './java.js';

export type Plan = { readonly seconds: number } & (
  | { readonly workload: 'locks'; readonly callers: number }
  | { readonly workload: 'hot-row'; readonly callers: number; readonly lockRetryMs: number }
  | { readonly workload: 'failover'; readonly perSecond: number }
);

export interface JavaResult {
  /** From the first begin until the last phase two has reached the client. */
  readonly seconds: number;
  /** Those whose branches have all had their phase two. */
  readonly transactions: number;
  readonly transactionsPerSecond: number;
  /** Commits that returned, with no regard to phase two. */
  readonly commitsPerSecond: number;
  /** From begin until commit returns. */
  readonly commitLatencyMs: Percentiles;
  /** From begin until every branch has committed. */
  readonly phaseTwoLatencyMs: Percentiles;
  /** The longest time in which no commit returned. */
  readonly longestPauseMs: number;
  readonly commitsByCaller: readonly number[];
  /** Registrations that were refused since another transaction held a key. */
  readonly conflicts: number;
  /** Transactions that ended in an exception. */
  readonly errors: number;
  readonly firstError: string | null;
  /** Transactions whose commit returned as a success, and that were then rolled back. */
  readonly undone: number;
  /** Those that were told the same, and got no phase two. */
  readonly unfinished: number;
}

/** `file` takes the addresses of Seata ports, and `raft` those of HTTP ports. */
export interface Target {
  readonly registry: 'file' | 'raft';
  readonly addresses: readonly string[];
}

const KEPT_LOG_LENGTH = 4000;
const SOURCE_DIR = join(JAVA_DIR, 'src');
let classPath: Promise<string> | undefined;

async function build(): Promise<string> {
  const names = (await readdir(SOURCE_DIR)).filter((name) => name.endsWith('.java'));
  const sources = names.map((name) => join(SOURCE_DIR, name));
  const classes = await compile(NEWEST_CLIENT, sources, join(TARGET_DIR, 'driver'));
  return [SOURCE_DIR, classes].join(delimiter);
}

/** Gives the class path. */
export const buildDriver = (): Promise<string> => (classPath ??= build());

export class JavaDriver {
  readonly #java: ChildProcessWithoutNullStreams;
  readonly #lines: AsyncIterator<string>;
  readonly #closed: Promise<unknown>;
  #log = '';

  /** `settings` are the client's, and `jvm` are flags for java. */
  static async start(
    { registry, addresses }: Target,
    settings: Properties,
    jvm: readonly string[],
  ): Promise<JavaDriver> {
    const properties = propertyFlags({
      'registry.type': registry,
      'service.vgroupMapping.default_tx_group': 'default',
      ...(registry === 'file'
        ? { 'service.default.grouplist': addresses.join(';') }
        : { 'registry.raft.serverAddr': addresses.join() }),
      'org.slf4j.simpleLogger.defaultLogLevel': 'off',
      ...settings,
    });
    const program = ['-cp', await buildDriver(), 'Driver'];
    const driver = new JavaDriver(spawn('java', [...jvm, ...properties, ...program]));
    await driver.#read();
    return driver;
  }

  private constructor(java: ChildProcessWithoutNullStreams) {
    this.#java = java;
    this.#lines = createInterface(java.stdout)[Symbol.asyncIterator]();
    this.#closed = new Promise((resolve) => java.on('close', resolve));
    const keep = (text: unknown): void => {
      this.#log = (this.#log + String(text)).slice(-KEPT_LOG_LENGTH);
    };
    java.on('error', keep).stderr.on('data', keep);
    java.stdin.on('error', keep);
  }

  get pid(): number {
    return required(this.#java.pid, 'the process of a driver that has started');
  }

  run(plan: Plan): Promise<JavaResult> {
    this.#java.stdin.write(`${JSON.stringify(plan)}\n`);
    return this.#read() as Promise<JavaResult>;
  }

  async stop(): Promise<void> {
    this.#java.kill('SIGKILL');
    await this.#closed;
  }

  async #read(): Promise<unknown> {
    const line = await this.#lines.next();
    if (!line.done) return JSON.parse(line.value);
    await this.#closed;
    throw new Error(`The Java driver has stopped:\n${this.#log}`);
  }
}
