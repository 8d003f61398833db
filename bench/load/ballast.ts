import type { Client, Resource, Transaction } from '../../src/client/index.js';
import { TWO_RESOURCES } from './lock-workload.js';

const KEYS_PER_TRANSACTION = 10;
const CALLERS = 1024;

/** Has many callers take steps, until there is none left. */
async function inParallel(step: () => Promise<unknown> | undefined): Promise<void> {
  const call = async (): Promise<void> => {
    for (let next = step(); next !== undefined; next = step()) await next;
  };
  await Promise.all(Array.from({ length: CALLERS }, call));
}

/** Open transactions that hold locks in a scope of the lock workload, on keys that it never asks for. */
export class Ballast {
  readonly #client: Client;
  readonly #resource: Resource;
  readonly #timeoutMs: number;
  readonly #open: Transaction[] = [];
  #wanted = 0;
  #taken = 0;
  #filling: Promise<void> | undefined;

  private constructor(client: Client, resource: Resource, timeoutMs: number) {
    this.#client = client;
    this.#resource = resource;
    this.#timeoutMs = timeoutMs;
  }

  static async open(client: Client, timeoutMs: number): Promise<Ballast> {
    const idle = { commit: () => undefined, rollback: () => undefined };
    const resource = await client.resource('bench-ballast', idle, { lockScope: TWO_RESOURCES[0] });
    return new Ballast(client, resource, timeoutMs);
  }

  async fill(locks: number): Promise<void> {
    this.#wanted = locks;
    let failure: { error: unknown } | undefined;
    // After a failure the other callers end too, so that `release` finds all that they began.
    const giveUp = (error: unknown): void => {
      failure ??= { error };
      this.#wanted = 0;
    };
    this.#filling = inParallel(() =>
      this.#taken < this.#wanted ? this.#hold().catch(giveUp) : undefined,
    );
    await this.#filling;
    if (failure) throw failure.error;
  }

  /** It commits, since that fails for a transaction that the cluster has lost. */
  async release(): Promise<void> {
    this.#wanted = 0;
    await this.#filling;
    await inParallel(() => this.#open.pop()?.commit());
  }

  async #hold(): Promise<void> {
    const count = Math.min(KEYS_PER_TRANSACTION, this.#wanted - this.#taken);
    const locks = Array.from({ length: count }, () => `ballast:${this.#taken++}`);
    const transaction = await this.#client.begin({ timeoutMs: this.#timeoutMs });
    this.#open.push(transaction);
    await this.#resource.register(transaction.xid, { locks });
  }
}
