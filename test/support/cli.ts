/** Runs the built command line as a user would. */
import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { claimPortBlock } from '../../src/cli/local/ports.js';
import { eventually } from './eventually.js';
import { PROGRAM } from './program.js';

export interface RunOptions {
  readonly env?: NodeJS.ProcessEnv;
  readonly cwd?: string;
  /** What stands in for `quorate`. */
  readonly command?: readonly string[];
  /** Gives it a process group, which `stop` signals as a whole, as a terminal does on Ctrl-C. */
  readonly asJob?: boolean;
}

export interface Finished {
  readonly code: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

/** The developer's own variables, and those of `npm test`, must not reach the command. */
const cleanEnvironment = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(QUORATE_|npm_|INIT_CWD)/.test(name)),
);

/** Starts a command. If it is still running when the test ends, it is killed. */
export function launch(args: readonly (string | number)[], options: RunOptions = {}) {
  const [program, ...leading] = options.command ?? [process.execPath, PROGRAM];
  const child = spawn(program, [...leading, ...args.map(String)], {
    cwd: options.cwd,
    env: { ...cleanEnvironment, ...options.env },
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: options.asJob,
  });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  const finished = new Promise<Finished>((resolve) => {
    child.once('close', (code) => resolve({ code, ...output }));
  });
  const stop = (signal: NodeJS.Signals) => {
    const running = child.exitCode === null && child.signalCode === null;
    if (options.asJob && running && child.pid) process.kill(-child.pid, signal);
    else child.kill(signal);
    return finished;
  };
  onTestFinished(async () => void (await stop('SIGKILL')));

  /** Waits until the command has printed something that matches, on either stream. */
  async function prints(pattern: RegExp): Promise<string> {
    let ended = false;
    void finished.then(() => (ended = true));
    await eventually(() => ended || pattern.test(output.stdout + output.stderr));
    expect(output.stdout + output.stderr).toMatch(pattern);
    return output.stdout;
  }
  return { output, finished, stop, prints };
}

export function quorate(args: readonly (string | number)[], options?: RunOptions) {
  return launch(args, options).finished;
}

/** Runs a command with --json, expects it to succeed, and parses what it prints. */
export async function quorateJson(args: readonly (string | number)[], options?: RunOptions) {
  const { code, stdout, stderr } = await quorate([...args, '--json'], options);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

/** The command failed with a short message that has all of the parts, and with no stack trace. */
export function expectRefusal({ code, stderr }: Finished, ...parts: (string | RegExp)[]): void {
  for (const part of parts) expect(stderr).toMatch(part);
  expect(code).toBe(1);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect(stderr.trim().split('\n').length).toBeLessThanOrEqual(3);
}

/** An empty folder that lasts as long as the test. */
export function scratchFolder(): string {
  const dir = mkdtempSync(join(tmpdir(), 'quorate-test-'));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true, maxRetries: 5 }));
  return dir;
}

/** The first of a block of free ports, which are the test's until it ends. */
export async function freePorts(): Promise<number> {
  const { basePort, release } = await claimPortBlock();
  onTestFinished(release);
  return basePort;
}

/** Restores a backup into one node that lasts as long as the test, and gives its address. */
export async function restoredNode(backup: string): Promise<string> {
  const dir = scratchFolder();
  await quorateJson([
    'restore',
    backup,
    '--dir',
    dir,
    '--nodes',
    1,
    '--base-port',
    await freePorts(),
  ]);
  const up = launch(['cluster', 'up', '--dir', dir, '--json']);
  onTestFinished(async () => void (await up.stop('SIGTERM')));
  return JSON.parse(await up.prints(/"nodes".*\n/)).nodes[0].address;
}

export function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}
