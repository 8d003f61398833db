import type { SagaKey } from './saga.js';
import type { Outcome } from './transaction.js';

/** What is left of a saga that has ended. */
export interface EndedSaga extends SagaKey {
  readonly id: number;
  readonly name: string;
  readonly endedMs: number;
  readonly outcome: Outcome;
  readonly result: Uint8Array | undefined;
}

/** Sagas that ended before these times are forgotten. */
export interface SagaCutoffs {
  readonly chosenBeforeMs: number;
  readonly othersBeforeMs: number;
}

/** Finds sagas by their keys, and keeps those that have ended for a while. */
export class SagaIndex {
  readonly #idsByKey = new Map<string, number>();
  // Each is in order of ending. They are apart because they are kept for different times.
  readonly #chosen = new Map<number, EndedSaga>();
  readonly #others = new Map<number, EndedSaga>();
  #endedBytes = 0;

  /** Roughly the memory that ended sagas take. */
  get endedBytes(): number {
    return this.#endedBytes;
  }

  transactionId(name: string, key: SagaKey): number | undefined {
    return this.#idsByKey.get(indexKey(name, key));
  }

  ended(transactionId: number): EndedSaga | undefined {
    return this.#chosen.get(transactionId) ?? this.#others.get(transactionId);
  }

  addRunning(transactionId: number, name: string, key: SagaKey): void {
    this.#idsByKey.set(indexKey(name, key), transactionId);
  }

  addEnded(saga: EndedSaga): void {
    this.#idsByKey.set(indexKey(saga.name, saga), saga.id);
    (saga.chosen ? this.#chosen : this.#others).set(saga.id, saga);
    this.#endedBytes += endedBytes(saga);
  }

  /** Whether `forget` would drop anything. */
  hasOlderThan({ chosenBeforeMs, othersBeforeMs }: SagaCutoffs): boolean {
    const [chosen] = this.#chosen.values();
    const [other] = this.#others.values();
    return (
      (chosen?.endedMs ?? Infinity) < chosenBeforeMs ||
      (other?.endedMs ?? Infinity) < othersBeforeMs
    );
  }

  forget({ chosenBeforeMs, othersBeforeMs }: SagaCutoffs): void {
    this.#forget(this.#chosen, chosenBeforeMs);
    this.#forget(this.#others, othersBeforeMs);
  }

  capture(): EndedSaga[] {
    return [...this.#chosen.values(), ...this.#others.values()];
  }

  #forget(sagas: Map<number, EndedSaga>, beforeMs: number): void {
    for (const saga of sagas.values()) {
      if (saga.endedMs >= beforeMs) return;
      sagas.delete(saga.id);
      this.#idsByKey.delete(indexKey(saga.name, saga));
      this.#endedBytes -= endedBytes(saga);
    }
  }
}

/** The length keeps the name apart from the key, whatever characters they hold. */
function indexKey(name: string, { key, chosen }: SagaKey): string {
  return `${name.length}${chosen ? '=' : '~'}${name}${key}`;
}

function endedBytes({ name, key, result }: EndedSaga): number {
  return 400 + 2 * (name.length + key.length) + (result?.length ?? 0);
}
