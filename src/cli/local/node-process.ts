import { spawn, type ChildProcess } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { required } from '../../common/assert.js';
import { IDENTITY, SECURITY, variableOf } from '../../server/config/settings.js';

export interface Exit {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
}

export interface LaunchOptions {
  /** The script of the command line. The default is the one that this file is part of. */
  readonly program?: string;
  /** Gets each line that a node writes, from the moment that it listens. */
  readonly onLog?: (id: string, line: string) => void;
  /** Keeps the terminal's Ctrl-C from the nodes, so that they can serve this process's clean-up. */
  readonly shielded?: boolean;
}

const STOP_LIMIT_MS = 10_000;
const MAX_EARLY_LINES = 100;

/** A variable such as QUORATE_ID would win over every node's own file. */
function nodeEnvironment(): NodeJS.ProcessEnv {
  const personal = [...Object.keys({ ...IDENTITY, ...SECURITY }), 'token', 'tokenFile'].map(
    variableOf,
  );
  return Object.fromEntries(Object.entries(process.env).filter(([key]) => !personal.includes(key)));
}

/** `quorate serve` in a child process, which ends when this process does. */
export class NodeProcess {
  /** Rejects with the node's own words if it ends before it listens. */
  readonly listening: Promise<void>;
  readonly exited: Promise<Exit>;
  readonly #child: ChildProcess;

  constructor(id: string, config: string, options: LaunchOptions) {
    const program = options.program ?? fileURLToPath(new URL('../main.js', import.meta.url));
    const child = spawn(process.execPath, [program, 'serve', '--config', config, '--supervised'], {
      env: nodeEnvironment(),
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      // On Windows this would open a console for each node.
      detached: options.shielded && process.platform !== 'win32',
    });
    this.#child = child;

    let earlyLines: string[] | undefined = [];
    const take = (line: string): void => {
      if (earlyLines === undefined) options.onLog?.(id, line);
      else if (earlyLines.length < MAX_EARLY_LINES) earlyLines.push(line);
    };
    const lines = createInterface(required(child.stderr ?? undefined, 'a pipe')).on('line', take);
    const drained = new Promise((resolve) => lines.once('close', resolve));
    this.exited = new Promise((resolve) => {
      child.once('exit', (code, signal) => void drained.then(() => resolve({ code, signal })));
      child.on('error', (error) => {
        take(error.message);
        if (child.pid === undefined) resolve({ code: 1, signal: null });
      });
    });
    this.listening = new Promise((resolve, reject) => {
      child.once('message', () => {
        const lines = earlyLines ?? [];
        earlyLines = undefined;
        lines.forEach(take);
        resolve();
      });
      void this.exited.then((exit) => {
        const reason =
          earlyLines?.join('\n').replace(/^error: /m, '') || `It ${describeExit(exit)}.`;
        reject(new Error(`Node ${id} could not start. ${reason}`));
      });
    });
  }

  get pid(): number {
    return required(this.#child.pid, "a node's process id");
  }

  get running(): boolean {
    return this.#child.exitCode === null && this.#child.signalCode === null;
  }

  signal(signal: NodeJS.Signals): void {
    this.#child.kill(signal);
  }

  /** Stops the node without a hand-over, and by force if it takes too long. */
  async stop(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    if (process.platform !== 'win32') this.signal('SIGCONT');
    const timer = setTimeout(() => this.signal('SIGKILL'), STOP_LIMIT_MS);
    await this.exited;
    clearTimeout(timer);
  }
}

export function describeExit({ code, signal }: Exit): string {
  return signal === null ? `ended with exit code ${String(code)}` : `was ended by ${signal}`;
}
