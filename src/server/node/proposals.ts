import { required } from '../../common/assert.js';
import type { Command, CommandResult } from '../../coordinator/commands.js';
import { encodeBatch } from '../../coordinator/entry-codec.js';
import { entryBytes } from '../../coordinator/saga.js';
import { branchBytes, type Stall } from '../../coordinator/transaction.js';
import type { LogPosition, Runtime } from '../../raft/ports.js';
import type { Replica } from '../../raft/replica.js';
import { Unapplied } from './unapplied.js';

// With two in flight, one is synced while the next fills. More would only make entries smaller.
const ENTRIES_IN_FLIGHT = 2;
const ENTRY_BYTES = 512 * 1024;

type OnApplied = (result: CommandResult) => void;

/** The commands of one log entry, each with whoever waits for its result. */
interface Proposal {
  readonly commands: Command[];
  readonly callbacks: (OnApplied | undefined)[];
  bytes: number;
}

interface ProposalInFlight {
  readonly proposal: Proposal;
  readonly position: LogPosition;
  readonly timeMs: number;
}

/** Gathers the leader's commands into log entries, in order. */
export class Proposals {
  readonly unapplied = new Unapplied(() =>
    [...this.#inFlight.map(({ proposal }) => proposal), ...this.#waiting].flatMap(
      ({ commands }) => commands,
    ),
  );
  readonly #replica: Pick<Replica, 'canPropose' | 'propose'>;
  readonly #runtime: Runtime;
  readonly #nowMs: () => number;
  readonly #waiting: Proposal[] = [];
  readonly #inFlight: ProposalInFlight[] = [];
  #queuedBytes = 0;
  #flushDeferred = false;
  #stopped = false;

  constructor(
    replica: Pick<Replica, 'canPropose' | 'propose'>,
    runtime: Runtime,
    nowMs: () => number,
  ) {
    this.#replica = replica;
    this.#runtime = runtime;
    this.#nowMs = nowMs;
  }

  /** Roughly the memory of the commands that have not entered the log yet. */
  get queuedBytes(): number {
    return this.#queuedBytes;
  }

  /** `onApplied` is never called if leadership is lost first: then the outcome is unknown here. */
  submit(command: Command, onApplied?: OnApplied): void {
    const bytes = commandBytes(command);
    let proposal = this.#waiting.at(-1);
    if (!proposal || proposal.bytes + bytes > ENTRY_BYTES) {
      proposal = { commands: [], callbacks: [], bytes: 0 };
      this.#waiting.push(proposal);
    }
    proposal.commands.push(command);
    proposal.callbacks.push(onApplied);
    proposal.bytes += bytes;
    this.#queuedBytes += bytes;
    this.unapplied.count(command, 1);
    this.flushSoon();
  }

  /** Takes the proposal that was committed at this position, if it is this leader's. */
  takeCommitted({ index, term }: LogPosition): ProposalInFlight | undefined {
    const oldest = this.#inFlight[0]?.position;
    if (oldest?.index !== index || oldest.term !== term) return undefined;
    this.flushSoon();
    const committed = required(this.#inFlight.shift(), 'the oldest proposal');
    for (const command of committed.proposal.commands) this.unapplied.count(command, -1);
    return committed;
  }

  flushSoon(): void {
    if (this.#flushDeferred || this.#waiting.length === 0) return;
    this.#flushDeferred = true;
    this.#runtime.defer(() => {
      this.#flushDeferred = false;
      this.#flush();
    });
  }

  stop(): void {
    this.#stopped = true;
  }

  #flush(): void {
    while (!this.#stopped && this.#replica.canPropose && this.#hasEntryToSend()) {
      const proposal = required(this.#waiting.shift(), 'a waiting proposal');
      this.#queuedBytes -= proposal.bytes;
      const timeMs = this.#nowMs();
      const position = this.#replica.propose(encodeBatch({ timeMs, commands: proposal.commands }));
      this.#inFlight.push({ proposal, position, timeMs });
    }
  }

  /** An entry that is full gains nothing by waiting. */
  #hasEntryToSend(): boolean {
    return this.#waiting.length > (this.#inFlight.length < ENTRIES_IN_FLIGHT ? 0 : 1);
  }
}

function stallBytes({ error, evidence }: Stall): number {
  return 64 + error.length + evidence.length;
}

function commandBytes(command: Command): number {
  switch (command.kind) {
    case 'register':
      return branchBytes(command);
    case 'begin':
      return 64 + command.name.length + command.requestKey.length;
    case 'report':
      return 64 + (command.data?.length ?? 0);
    case 'stall-branch':
      return stallBytes(command.stall);
    case 'start-saga':
      return 64 + 2 * command.name.length + command.key.length + command.input.length;
    case 'record-saga':
      return 64 + entryBytes(command.entries);
    case 'conclude-saga': {
      const { conclusion } = command;
      if (conclusion.kind === 'stalled') return stallBytes(conclusion.stall);
      return 64 + ('result' in conclusion ? conclusion.result.length : 0);
    }
    default:
      return 64;
  }
}
