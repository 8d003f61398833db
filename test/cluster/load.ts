/** Transactions that run while a test breaks the cluster, and an audit of what became of them. */
import { randomUUID } from 'node:crypto';
import { expect, onTestFinished } from 'vitest';
import { connect, type Client, type ConnectOptions } from '../../src/client/index.js';
import { eventually } from '../support/eventually.js';

type Outcome = 'committed' | 'rolled-back';

const CALLERS = 16;
/** Longer than any test, so that a slow restart does not use up a transaction's time. */
const PATIENCE_MS = 120_000;
/** Few enough for callers to queue for each other's keys. */
const KEYS = Array.from({ length: 64 }, (_, number) => `row:${number}`);

/** A client that is closed when the test ends. */
export async function testClient(endpoints: string | string[], options?: ConnectOptions) {
  const client = await connect(endpoints, { closeTimeoutMs: 500, ...options });
  onTestFinished(() => client.close());
  return client;
}

class Load {
  readonly client: Client;
  readonly #acknowledged = new Map<string, Outcome>();
  readonly #delivered = new Map<string, Set<string>>();
  readonly #holders = new Map<string, string>();
  readonly #faults: unknown[] = [];
  readonly #resources;
  readonly #callers: Promise<void>[];
  #stopped = false;

  constructor(client: Client) {
    this.client = client;
    this.#resources = Promise.all(
      ['orders', 'stock'].map((name) =>
        // Names of its own keep a load clear of the locks that a failed test left behind.
        client.resource(`${name}-${randomUUID()}`, {
          commit: ({ xid }) => this.#deliver(xid, `${name} committed`),
          rollback: ({ xid }) => this.#deliver(xid, `${name} rolled-back`),
        }),
      ),
    );
    this.#callers = Array.from({ length: CALLERS }, () => this.#call());
    onTestFinished(() => void (this.#stopped = true));
  }

  /** Waits for more acknowledged transactions: by default, more than are under way now. */
  async advance(count = CALLERS + 4): Promise<void> {
    const target = this.#acknowledged.size + count;
    await eventually(() => this.#acknowledged.size >= target || this.#faults.length > 0);
    if (this.#faults.length > 0) throw this.#faults[0];
  }

  /**
   * Stops, and checks that no transaction failed, that no key had two holders, that the cluster and
   * both branches agree with each outcome that was acknowledged, and that no lock is left.
   */
  async audit(): Promise<void> {
    await this.advance();
    this.#stopped = true;
    await Promise.all(this.#callers);
    if (this.#faults.length > 0) throw this.#faults[0];
    const mismatches: unknown[] = [];
    const check = async ([xid, told]: [string, Outcome]) => {
      const stored = await this.client.waitFor(xid);
      const branches = [...(this.#delivered.get(xid) ?? [])].sort().join();
      if (stored !== told || branches !== `orders ${told},stock ${told}`) {
        mismatches.push({ xid, told, stored, branches });
      }
    };
    const all = [...this.#acknowledged];
    while (all.length > 0) await Promise.all(all.splice(0, 5000).map(check));
    expect(mismatches).toEqual([]);
    for (const resource of await this.#resources) {
      await resource.checkLocks(undefined, { locks: KEYS });
    }
  }

  #deliver(xid: string, event: string): void {
    this.#delivered.set(xid, (this.#delivered.get(xid) ?? new Set<string>()).add(event));
  }

  async #call(): Promise<void> {
    for (let turn = 0; !this.#stopped; turn++) {
      try {
        await this.#transact(turn % 4 === 3 ? 'rolled-back' : 'committed');
      } catch (error) {
        this.#faults.push(error);
        return;
      }
    }
  }

  async #transact(outcome: Outcome): Promise<void> {
    const transaction = await this.client.begin({ timeoutMs: PATIENCE_MS });
    const { xid } = transaction;
    const held: string[] = [];
    // Every caller takes the resources in one order, so there is no deadlock to report.
    for (const resource of await this.#resources) {
      const key = KEYS[Math.floor(Math.random() * KEYS.length)];
      await resource.register(xid, {
        locks: [key],
        lockWaitMs: PATIENCE_MS,
        waitThroughRollback: true,
      });
      const lock = `${resource.name} ${key}`;
      if (this.#holders.has(lock)) throw new Error(`${lock} has two holders.`);
      this.#holders.set(lock, xid);
      held.push(lock);
    }
    for (const lock of held) this.#holders.delete(lock);
    await (outcome === 'committed' ? transaction.commit() : transaction.rollback({ waitMs: 0 }));
    if (this.#acknowledged.has(xid)) throw new Error(`${xid} was issued twice.`);
    this.#acknowledged.set(xid, outcome);
  }
}

/** Resolves once the load is flowing. */
export async function startLoad(endpoints: string | string[], options?: ConnectOptions) {
  const load = new Load(await testClient(endpoints, options));
  await load.advance();
  return load;
}
