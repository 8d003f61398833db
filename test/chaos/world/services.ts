/** The TM and RM processes of a run. */
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { waitUntil } from '../../../bench/wait-until.js';
import { describeExit } from '../../../src/cli/local/node-process.js';
import { assert, required } from '../../../src/common/assert.js';
import type { ServiceName } from '../transfer.js';
import type { Watcher } from './watcher.js';

const hasEnded = (child: ChildProcess): boolean => (child.exitCode ?? child.signalCode) !== null;

export class Services {
  readonly #dir: string;
  readonly #watcher: Watcher;
  readonly #children = new Map<ServiceName, ChildProcess>();
  /** The processes that were killed or told to finish. */
  readonly #doomed = new WeakSet<ChildProcess>();
  #started = 0;
  #stopped = false;

  constructor(dir: string, watcher: Watcher) {
    this.#dir = dir;
    this.#watcher = watcher;
  }

  async start(name: ServiceName): Promise<void> {
    assert(!this.#stopped, 'no process starts after the run');
    const script = new URL(`../processes/${name.slice(0, 2)}.js`, import.meta.url);
    const child = fork(script, [this.#dir, name, String(++this.#started)], {
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    });
    this.#children.set(name, child);
    const lines = createInterface(required(child.stderr ?? undefined, 'a pipe'));
    lines.on('line', (line) => this.#watcher.log(name, line));
    child.once('close', (code, signal) => {
      const asked = this.#doomed.has(child) && (code === 0 || signal === 'SIGKILL');
      if (!asked) this.#watcher.died(name, describeExit({ code, signal }));
    });
    await once(child, 'message');
  }

  freeze(name: ServiceName): void {
    this.#child(name).kill('SIGSTOP');
  }

  thaw(name: ServiceName): void {
    this.#child(name).kill('SIGCONT');
  }

  async kill(name: ServiceName): Promise<void> {
    const child = this.#child(name);
    if (hasEnded(child)) return;
    this.#doomed.add(child);
    child.kill('SIGKILL');
    await once(child, 'exit');
  }

  /** Tells them to finish. Gives the names of those that had to be killed after `limitMs`. */
  async finish(names: readonly ServiceName[], limitMs: number): Promise<ServiceName[]> {
    for (const child of names.map((name) => this.#child(name))) {
      this.#doomed.add(child);
      child.send('finish');
    }
    const running = (): ServiceName[] => names.filter((name) => !hasEnded(this.#child(name)));
    await waitUntil(() => running().length === 0, limitMs, 50);
    const late = running();
    await Promise.all(late.map((name) => this.kill(name)));
    return late;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all([...this.#children.keys()].map((name) => this.kill(name)));
  }

  #child(name: ServiceName): ChildProcess {
    return required(this.#children.get(name), `the process ${name}`);
  }
}
