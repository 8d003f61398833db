import { assert } from '../common/assert.js';
import type { Command } from './commands.js';
import { Coordinator } from './coordinator.js';
import { decodeBatch } from './entry-codec.js';
import { Ids } from './ids.js';
import { captureSnapshot, SnapshotLoader } from './snapshot-codec.js';
import type { State } from './state.js';

/** These decide nothing. Forgetting is among them because it lets a saga's id start a new one. */
const HARMLESS: readonly Command['kind'][] = [
  'adopt',
  'begin',
  'register',
  'start-saga',
  'claim-saga',
  'record-saga',
  'forget-sagas',
];

export interface SalvageSummary {
  /** These will need an operator once a new cluster adopts the state. */
  readonly undecidedTransactions: number;
  /** Their phase two goes on by itself. */
  readonly decidedTransactions: number;
  readonly locks: number;
}

interface Machine {
  readonly state: State;
  readonly coordinator: Coordinator;
}

function machineOf(loader: SnapshotLoader): Machine {
  const state = loader.finish();
  return { state, coordinator: new Coordinator(state) };
}

function copyOf({ state }: Machine): Machine {
  const loader = new SnapshotLoader();
  for (const chunk of captureSnapshot(state)) loader.add(chunk);
  return machineOf(loader);
}

/** Frees a command from what only an ignored decision has left in its way: a key, or a request key. */
function fitted(command: Command, { locks, idsByRequestKey }: State): Command {
  if (command.kind === 'begin' && idsByRequestKey.has(command.requestKey)) {
    return { ...command, requestKey: '' };
  }
  if (command.kind !== 'register') return command;
  const { transactionId } = command;
  const available = command.locks.map(({ scope, keys }) => ({
    scope,
    keys: keys.filter((key) => (locks.holder(scope, key) ?? transactionId) === transactionId),
  }));
  return { ...command, locks: available };
}

/**
 * Rebuilds a state to restore from one node's snapshot and log. Give it the chunks, then the
 * entries known to be committed, then the rest.
 */
export class Salvage {
  readonly #loader = new SnapshotLoader();
  #kept: Machine | undefined;
  /** Applies the uncertain entries whole, to show what their callers were told if they committed. */
  #replay: Machine | undefined;

  addChunk(chunk: Uint8Array): void {
    assert(this.#kept === undefined, 'snapshot chunks come before log entries');
    this.#loader.add(chunk);
  }

  applyCommitted(data: Uint8Array): void {
    this.#loaded().coordinator.applyBatch(decodeBatch(data));
  }

  /**
   * A later leader may have replaced this entry, and told its callers the opposite outcome. So it
   * may add transactions, branches and saga steps, but decide nothing: not even a timeout, hence the
   * stopped clock. What it adds gets the id that it has in the replay, since services find their undo
   * records and prepared branches by that.
   */
  applyUncertain(data: Uint8Array): void {
    const { state, coordinator } = this.#loaded();
    const replay = (this.#replay ??= copyOf(this.#loaded()));
    const { timeMs, commands } = decodeBatch(data);
    for (const command of commands) {
      const before = replay.state.ids.capture();
      const result = replay.coordinator.apply(command, timeMs);
      const after = replay.state.ids.capture();
      const madeBranch = after.lastBranchId > before.lastBranchId;
      const made = madeBranch || after.lastTransactionId > before.lastTransactionId;
      const overdue =
        'transactionId' in command &&
        (state.transactions.get(command.transactionId)?.deadlineMs ?? 0) <= state.nowMs;
      if (!HARMLESS.includes(command.kind) || overdue) continue;
      if (!made && result.kind !== 'applied') continue;
      state.ids = new Ids({ ...before, lastBranchId: after.lastBranchId - (madeBranch ? 1 : 0) });
      coordinator.apply(fitted(command, state), state.nowMs);
    }
  }

  snapshot(): Generator<Uint8Array, void> {
    return captureSnapshot(this.#loaded().state);
  }

  summary(): SalvageSummary {
    const { transactions, locks } = this.#loaded().state;
    let decidedTransactions = 0;
    for (const { phase } of transactions.values()) {
      if (phase.kind === 'decided') decidedTransactions++;
    }
    const undecidedTransactions = transactions.size - decidedTransactions;
    return { undecidedTransactions, decidedTransactions, locks: locks.size };
  }

  #loaded(): Machine {
    return (this.#kept ??= machineOf(this.#loader));
  }
}
