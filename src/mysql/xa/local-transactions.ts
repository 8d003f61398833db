import type { Intent } from './intent.js';

/** What to send for one of the caller's statements. */
export type Plan =
  /** The caller's statement, after ours if there is one. */
  | { readonly kind: 'send'; readonly sql?: string }
  /** Ours in its place. */
  | { readonly kind: 'replace'; readonly sql: string }
  | { readonly kind: 'skip' }
  /** A rollback that would also undo what someone else was told is written. */
  | { readonly kind: 'entangled' };

interface Local {
  /** Set at its first statement. `order` compares the ages of savepoints. */
  savepoint: { readonly name: string; readonly order: number } | undefined;
  wrote: boolean;
  othersWrote: boolean;
}

const NOTHING: Plan = { kind: 'skip' };

/**
 * Turns the local transactions in one branch into savepoints. Their owners believe that they have
 * a connection each, so they may interleave. It must be given statements in the order of sending.
 */
export class LocalTransactions {
  readonly #open = new Map<object, Local>();
  #savepoints = 0;

  get anyOpen(): boolean {
    return this.#open.size > 0;
  }

  isOpen(owner: object): boolean {
    return this.#open.has(owner);
  }

  plan(owner: object, kind: Exclude<Intent['kind'], 'characteristics'>): Plan {
    const local = this.#open.get(owner);
    switch (kind) {
      case 'begin':
        // As on the server, this commits one that is open.
        this.#open.set(owner, { savepoint: undefined, wrote: false, othersWrote: false });
        return NOTHING;
      case 'commit':
        // Releasing the savepoint would release the later ones of others. Its name is reused instead.
        this.#open.delete(owner);
        return NOTHING;
      case 'rollback':
        this.#open.delete(owner);
        return local ? this.#rollBack(local) : NOTHING;
      case 'rollback-to':
        if (local?.othersWrote) return { kind: 'entangled' };
        if (local) this.#forgetSavepointsAfter(local);
        return this.#send(local, true);
      case 'read':
      case 'write':
        return this.#send(local, kind === 'write');
    }
  }

  #send(local: Local | undefined, writes: boolean): Plan {
    for (const other of writes ? this.#open.values() : []) {
      if (other === local) other.wrote = true;
      else if (other.savepoint) other.othersWrote = true;
    }
    if (!local || local.savepoint) return { kind: 'send' };
    // Even before a read, which may call a stored function that writes.
    local.savepoint = { name: this.#freeName(), order: ++this.#savepoints };
    return { kind: 'send', sql: `SAVEPOINT ${local.savepoint.name}` };
  }

  #rollBack(local: Local): Plan {
    if (!local.savepoint) return NOTHING;
    if (local.othersWrote) return local.wrote ? { kind: 'entangled' } : NOTHING;
    this.#forgetSavepointsAfter(local);
    return { kind: 'replace', sql: `ROLLBACK TO SAVEPOINT ${local.savepoint.name}` };
  }

  /** The server drops them. Their owners have only read, or `local` would be entangled. */
  #forgetSavepointsAfter({ savepoint }: Local): void {
    for (const other of this.#open.values()) {
      if (!savepoint || !other.savepoint || other.savepoint.order <= savepoint.order) continue;
      other.savepoint = undefined;
      other.othersWrote = false;
    }
  }

  #freeName(): string {
    const taken = new Set([...this.#open.values()].map(({ savepoint }) => savepoint?.name));
    let slot = 1;
    while (taken.has(`quorate_local_${slot}`)) slot++;
    return `quorate_local_${slot}`;
  }
}
