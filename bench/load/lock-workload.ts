import type { Client, Resource } from '../../src/client/index.js';
import { Holders } from './holders.js';
import { keyText, type Keys } from './keys.js';
import type { Workload } from './load.js';
import type { Tally } from './tally.js';

/** Fixed names let a later run finish what a killed one left behind. Each is a lock scope too. */
export const TWO_RESOURCES = ['bench-orders', 'bench-stock'] as const;

interface Unfinished {
  readonly dueMs: number;
  readonly tally: Tally;
  /** A bit for each branch that has not committed, since phase two may be delivered twice. */
  waitingFor: number;
}

const NEXT_MICROTASK = Promise.resolve();

/** Begin, one branch on each resource, commit, and a phase two that does nothing. */
export class LockWorkload implements Workload {
  readonly #client: Client;
  readonly #keys: Keys;
  readonly #branches: { readonly resource: Resource; readonly holders: Holders }[] = [];
  readonly #unfinished = new Map<string, Unfinished>();

  private constructor(client: Client, keys: Keys) {
    this.#client = client;
    this.#keys = keys;
  }

  static async open(
    client: Client,
    keys: Keys,
    resources: readonly string[] = TWO_RESOURCES,
  ): Promise<LockWorkload> {
    const workload = new LockWorkload(client, keys);
    for (const [position, name] of resources.entries()) {
      const resource = await client.resource(
        name,
        {
          commit: ({ xid }) => workload.#branchCommitted(xid, position),
          rollback: () => undefined,
        },
        { releaseLocksOnCommit: true },
      );
      workload.#branches.push({ resource, holders: new Holders(keys.count) });
    }
    return workload;
  }

  get unfinished(): number {
    return this.#unfinished.size;
  }

  get holders(): Holders[] {
    return this.#branches.map(({ holders }) => holders);
  }

  async transact(dueMs: number, tally: Tally): Promise<void> {
    const { lockWaitMs } = this.#keys;
    const transaction = await this.#client.begin();
    const { xid } = transaction;
    const held: number[][] = [];
    try {
      for (const { resource, holders } of this.#branches) {
        const keys = this.#keys.pick();
        await resource.register(xid, {
          locks: keys.map(keyText),
          lockWaitMs,
          waitThroughRollback: true,
        });
        holders.granted(keys);
        held.push(keys);
      }
    } catch (error) {
      this.#release(held);
      await transaction.rollback().catch((failure: unknown) => tally.failed(failure));
      throw error;
    }
    // Grants that came in one batch with our last must find its keys still held.
    await NEXT_MICROTASK;
    this.#release(held);
    this.#unfinished.set(xid, { dueMs, tally, waitingFor: (1 << held.length) - 1 });
    try {
      await transaction.commit();
    } catch (error) {
      this.#unfinished.delete(xid);
      throw error;
    }
  }

  #release(held: readonly number[][]): void {
    held.forEach((keys, position) => this.#branches[position]?.holders.releasing(keys));
  }

  #branchCommitted(xid: string, position: number): void {
    const transaction = this.#unfinished.get(xid);
    if (transaction === undefined) return;
    transaction.waitingFor &= ~(1 << position);
    if (transaction.waitingFor !== 0) return;
    this.#unfinished.delete(xid);
    transaction.tally.phaseTwoDone(transaction.dueMs);
  }
}
