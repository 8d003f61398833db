/** The record of a run: one file of JSON lines, to which every process appends. */
import { appendFileSync, createReadStream, openSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { errorMessage } from '../../src/common/error-message.js';
import type { Bank, Transfer } from './transfer.js';

export interface Failure {
  readonly code: string;
  readonly message: string;
}

export type Fact =
  | { readonly type: 'call'; readonly transfer: Transfer }
  | { readonly type: 'begin'; readonly id: string; readonly xid: string }
  | { readonly type: 'leg' | 'compensation'; readonly id: string; readonly bank: Bank }
  /** The TM is about to ask for the commit. */
  | { readonly type: 'commit'; readonly id: string }
  /** What the caller was told. Without an error, that is that the transfer is committed. */
  | { readonly type: 'reply'; readonly id: string }
  | {
      readonly type: 'register';
      readonly xid: string;
      readonly keys: readonly string[];
      readonly branchId?: number;
    }
  /** The RM is about to give a branch up. */
  | { readonly type: 'withdraw'; readonly xid: string; readonly branchId: number }
  | {
      readonly type: 'phase-two';
      readonly xid: string;
      readonly branchId: number;
      readonly verb: 'commit' | 'rollback';
    }
  | { readonly type: 'fault'; readonly kind: string; readonly detail: string };

export type Event = Fact & {
  readonly process: string;
  readonly startMs: number;
  readonly endMs: number;
  readonly error?: Failure;
};

const MAX_MESSAGE_LENGTH = 200;

/** The monotonic clock, which all processes of a machine share. */
export function machineTimeMs(): number {
  return Number(process.hrtime.bigint() / 1000n) / 1000;
}

export function failureOf(error: unknown): Failure {
  const { code, name = 'Error' } = error as { code?: unknown; name?: string };
  const message = errorMessage(error).slice(0, MAX_MESSAGE_LENGTH);
  return { code: typeof code === 'string' ? code : name, message };
}

export class History {
  readonly #file: number;
  readonly #process: string;
  readonly #originMs: number;

  constructor(path: string, process: string, originMs: number) {
    this.#file = openSync(path, 'a');
    this.#process = process;
    this.#originMs = originMs;
  }

  nowMs(): number {
    return Math.round((machineTimeMs() - this.#originMs) * 1000) / 1000;
  }

  /** Writes at once, so that a process that is killed has done nothing that follows a lost line. */
  write(fact: Fact, startMs?: number, error?: Failure): void {
    const endMs = this.nowMs();
    const event: Event = {
      startMs: startMs ?? endMs,
      endMs,
      process: this.#process,
      ...fact,
      error,
    };
    appendFileSync(this.#file, `${JSON.stringify(event)}\n`);
  }

  /** Runs `work`, and writes how it ended before anyone else can learn of that. */
  async timed<Result>(
    work: () => Result,
    describe: (result?: Awaited<Result>) => Fact,
  ): Promise<Awaited<Result>> {
    const startMs = this.nowMs();
    try {
      const result = await work();
      this.write(describe(result), startMs);
      return result;
    } catch (error) {
      this.write(describe(), startMs, failureOf(error));
      throw error;
    }
  }
}

export async function* readHistory(path: string): AsyncGenerator<Event> {
  for await (const line of createInterface(createReadStream(path))) yield JSON.parse(line) as Event;
}
