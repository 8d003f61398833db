import { Chore } from '../../common/chore.js';
import { ER_NO_SUCH_TABLE, errorNumber } from '../../common/server-error.js';
import { detached } from '../context.js';
import { NeedsAttentionError, QuorateError } from '../errors.js';
import type { Branch, TransactionStatus } from '../types.js';
import type { FenceKey } from './fence-table.js';
import { inLocalTransaction } from './local-transaction.js';
import { openTwinPool, type TwinPool } from './twin-pool.js';
import type { FenceConnection, FencePool } from './types.js';

const MINUTE_MS = 60_000;
/** How long a row is kept after its phase two. */
const ROW_LIFETIME_MS = 24 * 60 * MINUTE_MS;
/** A try this late might have missed its cancel's row, if rows were not kept far longer. */
const LATEST_TRY_MS = 10 * MINUTE_MS;
const CLEAN_EVERY_MS = 10 * MINUTE_MS;
const ROWS_PER_DELETE = 500;

type Handler<T> = (connection: FenceConnection) => T;
type StatusOf = (xid: string) => Promise<TransactionStatus>;

/** Lets each stage of a branch take effect at most once, and only in an order that makes sense. */
export class Fence {
  readonly databaseId: string;
  readonly #pool: FencePool;
  readonly #phaseTwoPool: TwinPool;
  readonly #statusOf: StatusOf;
  readonly #cleaning: Chore;

  static async open(pool: FencePool, statusOf: StatusOf): Promise<Fence> {
    const id = await inLocalTransaction(pool, ({ table }) => table.databaseId()).catch(explain);
    return detached(() => new Fence(id, pool, statusOf));
  }

  private constructor(databaseId: string, pool: FencePool, statusOf: StatusOf) {
    this.databaseId = databaseId;
    this.#pool = pool;
    this.#phaseTwoPool = openTwinPool(pool);
    this.#statusOf = statusOf;
    this.#cleaning = new Chore(CLEAN_EVERY_MS, (signal) => this.#clean(signal));
  }

  /** @param ageMs Gives the time since the branch was about to be registered. */
  try<T>(action: string, key: FenceKey, ageMs: () => number, run: Handler<T>): Promise<Awaited<T>> {
    const { xid } = key;
    return inLocalTransaction(this.#pool, async (local): Promise<Awaited<T>> => {
      if (!(await local.table.add(key, action, 'tried'))) {
        const message = `Transaction ${xid} is rolled back: ${action} was cancelled before its try.`;
        throw new QuorateError('ROLLED_BACK', message, { xid });
      }
      if (ageMs() > LATEST_TRY_MS) {
        const message = `The try of ${action} could not start within 10 minutes, and was not run.`;
        throw new QuorateError('TIMEOUT', message, { xid });
      }
      return await local.lend(run);
    });
  }

  confirm(action: string, branch: Branch, run: Handler<unknown>): Promise<void> {
    return inLocalTransaction(this.#phaseTwoPool, async (local) => {
      if (branch.override) await local.table.addIfAbsent(branch, action, 'tried');
      const status = await local.table.lock(branch);
      if (status === 'confirmed') return;
      if (status !== 'tried' && !branch.override) throw contradiction('confirm', action, status);
      await local.table.set(branch, 'confirmed');
      await local.lend(run, () => unfenced('confirm', action));
    });
  }

  cancel(action: string, branch: Branch, run: Handler<unknown>): Promise<void> {
    return inLocalTransaction(this.#phaseTwoPool, async (local) => {
      await local.table.addIfAbsent(branch, action, 'suspended');
      const status = await local.table.lock(branch);
      if (status === 'cancelled' || status === 'suspended') return;
      if (status !== 'tried' && !branch.override) throw contradiction('cancel', action, status);
      await local.table.set(branch, 'cancelled');
      await local.lend(run, () => unfenced('cancel', action));
    });
  }

  async close(): Promise<void> {
    this.#cleaning.stop();
    await this.#phaseTwoPool.close();
  }

  async #clean(signal: AbortSignal): Promise<void> {
    for (let skip = 0; !signal.aborted;) {
      const rows = await inLocalTransaction(this.#phaseTwoPool, ({ table }) =>
        table.ended(ROW_LIFETIME_MS, { skip, count: ROWS_PER_DELETE }),
      );
      const needed = await Promise.all(
        rows.map(async ({ xid, confirmed }) => confirmed && (await this.#mayConfirmAgain(xid))),
      );
      const spent = rows.filter((_, index) => !needed[index]);
      await inLocalTransaction(this.#phaseTwoPool, ({ table }) => table.remove(spent));
      if (rows.length < ROWS_PER_DELETE) return;
      skip += rows.length - spent.length;
    }
  }

  /** A repeated cancel needs no row, but a repeated confirm would take its absence for a fault. */
  async #mayConfirmAgain(xid: string): Promise<boolean> {
    const status = await this.#statusOf(xid);
    return status === 'committing' || status === 'needs-attention';
  }
}

function contradiction(stage: string, action: string, status = 'missing'): NeedsAttentionError {
  return new NeedsAttentionError(
    `Cannot ${stage} ${action}: its row in tcc_fence_log is ${status}. Check the data, then resolve ` +
      `with force to run ${stage} anyway, or with keep to run nothing.`,
    { action, stage, fenceRow: status },
  );
}

/** The row no longer tells what was done, so a retry could repeat the step's writes or skip them. */
function unfenced(stage: string, action: string): NeedsAttentionError {
  return new NeedsAttentionError(
    `The ${stage} of ${action} ended its local transaction, as with COMMIT, ROLLBACK or DDL, so any ` +
      'part of its work may be committed. Finish that work by hand, and resolve with keep.',
    { action, stage },
  );
}

function explain(cause: unknown): never {
  if (errorNumber(cause) !== ER_NO_SUCH_TABLE) throw cause;
  const message = "The fence's database has no table tcc_fence_log. Run `quorate db init URL`.";
  throw new QuorateError('INVALID_ARGUMENT', message, { cause });
}
