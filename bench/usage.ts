/** The CPU time and memory of processes. */
import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import type { ProcessUsage } from './results.js';

export interface Reading {
  readonly name: string;
  readonly leader?: boolean;
  readonly atMs: number;
  readonly pid?: number;
  readonly cpuMs?: number;
  readonly memoryBytes?: number;
  /** The most that the process has had resident. Only Linux tells. */
  readonly peakMemoryBytes?: number;
}

type Counters = Pick<Reading, 'cpuMs' | 'memoryBytes' | 'peakMemoryBytes'>;

/** Linux counts CPU time for programs in hundredths of a second, whatever its own clock does. */
const MS_PER_TICK = 10;

async function fromProc(pid: number): Promise<Counters> {
  const [stat, status] = await Promise.all([
    readFile(`/proc/${pid}/stat`, 'utf8'),
    readFile(`/proc/${pid}/status`, 'utf8'),
  ]);
  // The program's name comes before these, in brackets, and may hold spaces.
  const [userTicks, systemTicks] = stat
    .slice(stat.lastIndexOf(')') + 2)
    .split(' ')
    .slice(11);
  const bytes = (field: string): number =>
    1024 * Number(new RegExp(`^${field}:\\s*(\\d+)`, 'm').exec(status)?.[1] ?? 0);
  return {
    cpuMs: (Number(userTicks) + Number(systemTicks)) * MS_PER_TICK,
    memoryBytes: bytes('VmRSS'),
    peakMemoryBytes: bytes('VmHWM'),
  };
}

async function fromPs(pid: number): Promise<Counters> {
  const { stdout } = await promisify(execFile)('ps', [
    '-o',
    'time=',
    '-o',
    'rss=',
    '-p',
    String(pid),
  ]);
  const [time = '', kibibytes] = stdout.trim().split(/\s+/);
  const seconds = time.split(':').reduce((sum, part) => sum * 60 + Number(part), 0);
  return { cpuMs: seconds * 1000, memoryBytes: Number(kibibytes) * 1024 };
}

/** The counters are absent for a process that has ended, and on Windows. */
export async function readProcess(name: string, pid: number): Promise<Reading> {
  const read = process.platform === 'linux' ? fromProc : fromPs;
  const counters = await read(pid).catch(() => ({}));
  return { name, pid, atMs: performance.now(), ...counters };
}

export function readOwnProcess(): Reading {
  const { user, system } = process.cpuUsage();
  return {
    name: 'client',
    pid: process.pid,
    atMs: performance.now(),
    cpuMs: (user + system) / 1000,
    memoryBytes: process.memoryUsage.rss(),
  };
}

/** A process that was restarted between the readings has no figure for its CPU. */
export function usageBetween(
  before: readonly Reading[],
  after: readonly Reading[],
): ProcessUsage[] {
  return after.map(({ name, leader = false, pid, atMs, cpuMs, memoryBytes }) => {
    const start = before.find((reading) => reading.pid === pid);
    const known = start?.cpuMs !== undefined && cpuMs !== undefined;
    return {
      name,
      leader,
      cpuPercent: known ? (100 * (cpuMs - start.cpuMs)) / (atMs - start.atMs) : null,
      memoryBytes: memoryBytes ?? null,
    };
  });
}
