import type { Command } from '../../coordinator/commands.js';

/** What the commands on their way through the log will add, so that a burst cannot pass a limit. */
export class Unapplied {
  transactions = 0;
  branches = 0;
  keys = 0;
  readonly #commands: () => readonly Command[];
  /** Kept only while a transaction may be near its limit, to spare every other request the cost. */
  #branchesByTransaction: Map<number, number> | undefined;

  constructor(commands: () => readonly Command[]) {
    this.#commands = commands;
  }

  /** 1 when the command is submitted, and -1 when it is applied. */
  count(command: Command, change: 1 | -1): void {
    if (command.kind === 'begin' || command.kind === 'start-saga') this.transactions += change;
    if (command.kind !== 'register') return;
    this.branches += change;
    for (const { keys } of command.locks) this.keys += change * keys.length;
    if (this.branches === 0) this.#branchesByTransaction = undefined;
    this.#countBranch(command.transactionId, change);
  }

  branchesOf(transactionId: number): number {
    if (!this.#branchesByTransaction) {
      this.#branchesByTransaction = new Map();
      for (const command of this.#commands()) {
        if (command.kind === 'register') this.#countBranch(command.transactionId, 1);
      }
    }
    return this.#branchesByTransaction.get(transactionId) ?? 0;
  }

  #countBranch(transactionId: number, change: number): void {
    const counts = this.#branchesByTransaction;
    if (!counts) return;
    const count = (counts.get(transactionId) ?? 0) + change;
    if (count === 0) counts.delete(transactionId);
    else counts.set(transactionId, count);
  }
}
