/** What every ORM must do. Each ORM's test file says how, in that ORM's own idiom. */
import type { Pool } from 'mysql2/promise';
import { describe, expect, test } from 'vitest';
import { createXaPool } from '../../../src/mysql/index.js';
import { dump, type Fixture } from '../at/fixture.js';

export type Mode = 'AT' | 'XA';
type Add = (sku: string) => PromiseLike<unknown>;

/** An ORM whose migrations have made `product (id, sku, stock)` and `review (id, productId)`. */
export interface Orm {
  /** Turns the products in SEED into those in AFTER_STORY, checking what the ORM returns. */
  story(): Promise<void>;
  /** Inserts a product with a stock of 0. */
  add: Add;
  transaction(work: (add: Add) => Promise<void>): PromiseLike<unknown>;
  /** Reads a product's stock with a locking read, in a transaction. */
  lock(sku: string): PromiseLike<number>;
  /** Finds the driver's error in what the ORM throws. */
  unwrap(error): { code: string };
  close(): unknown;
}

export interface Setting {
  readonly pool: Pool;
  readonly url: string;
  /** The size of the ORM's own pool, if it has one. */
  readonly connections: number;
}

/** Thrown to roll back a local transaction. */
export const CHANGE_OF_MIND = new Error('The story rolls this back.');

const SEED = `INSERT INTO product (id, sku, stock) VALUES (1, 'old', 5), (2, 'mug', 1);
              INSERT INTO review (productId) VALUES (1), (1), (2)`;
const AFTER_STORY = { cap: 3, ink: 20, mug: 12, nib: 7, pad: 30, pen: 11 };
const CALLERS = 15;

export function testOrm(
  f: Fixture,
  name: string,
  open: (setting: Setting) => Promise<Orm>,
  { ownPool = false } = {},
) {
  async function start(mode: Mode, connections = 2, lockWaitMs?: number) {
    const connectionLimit = ownPool ? CALLERS : connections;
    const pool = await poolOf(f, mode, connectionLimit, lockWaitMs);
    const orm = await open({ pool, url: f.db.url, connections });
    f.defer(() => orm.close());
    await f.sql(SEED);
    return orm;
  }
  const stocks = async () => Object.fromEntries(await f.db.rows('SELECT sku, stock FROM product'));

  describe.for<Mode>(['AT', 'XA'])(`${name} over %s`, (mode) => {
    test('a rollback undoes its everyday work, and a commit keeps it', async () => {
      const orm = await start(mode);
      await f.undoes(() => orm.story());

      await f.tc.transaction(() => orm.story());
      expect(await stocks()).toEqual(AFTER_STORY);
      expect(await f.db.rows('SELECT productId FROM review')).toEqual([[2]]);
    });

    test.for([1, 2])('callers who share a pool of %i keep their own transactions', async (n) => {
      const orm = await start(mode, n);
      const work = async (caller: number, xid?: string) => {
        const check = () => expect(f.tc.xid).toBe(xid);
        await orm.add(`${caller}a`).then(check);
        await orm.transaction(async (add) => {
          check();
          await add(`${caller}b`).then(check);
          await add(`${caller}c`);
        });
        check();
        await orm.add(`${caller}d`);
      };
      const fateOf = (caller: number) => (['commit', 'outside', 'rollback'] as const)[caller % 3]!;
      const callers = Array.from({ length: CALLERS }, (_, caller) => caller);
      const expectRowsOf = async (...fates: string[]) => {
        const skus = callers
          .filter((caller) => fates.includes(fateOf(caller)))
          .flatMap((caller) => [...'abcd'].map((letter) => caller + letter));
        expect(Object.keys(await stocks()).sort()).toEqual([...skus, 'mug', 'old'].sort());
      };

      const undecided = await Promise.all(
        callers.map(async (caller) => {
          if (fateOf(caller) === 'outside') return work(caller).then(() => []);
          const tx = await f.tc.begin();
          await f.tc.join(tx.xid, () => work(caller, tx.xid));
          return [{ tx, fate: fateOf(caller) as 'commit' | 'rollback' }];
        }),
      ).then((lists) => lists.flat());

      if (mode === 'XA') {
        await expectRowsOf('outside');
      } else {
        const branches = await f.db.rows(
          'SELECT xid, COUNT(*) FROM undo_log WHERE log_status = 0 GROUP BY xid',
        );
        expect(Object.fromEntries(branches)).toEqual(
          Object.fromEntries(undecided.map(({ tx }) => [tx.xid, 3])),
        );
      }
      await Promise.all(undecided.map(({ tx, fate }) => tx[fate]({ waitMs: 30_000 })));
      await expectRowsOf('outside', 'commit');
    });

    test('a query that is only returned runs where it was written', async () => {
      const orm = await start(mode);
      await f.rollBack(() => orm.add('returned'));
      await f.rollBack(() => f.tc.outside(() => orm.add('outside')));

      const tx = await f.tc.begin();
      const attachment = f.tc.attach(tx.xid);
      await attachment.run(() => orm.add('attached'));
      await attachment.end('returned');
      await tx.rollback();
      await f.tc.waitFor(tx.xid);
      expect(await stocks()).toEqual({ old: 5, mug: 1, outside: 0 });
    });

    test('a write that outlives its transaction is refused', async () => {
      const orm = await start(mode, 1);
      const before = await dump(f.db);
      const ended = gate();
      let late!: Promise<unknown>;
      await f.tc.transaction(() => {
        late = ended.opened.then(() => orm.add('late'));
      });
      ended.open();
      // An XA pool refuses to give a connection, and that error is not wrapped.
      expect(await late.catch((error) => error.code ?? orm.unwrap(error).code)).toBe('NOT_ACTIVE');
      expect(await dump(f.db)).toEqual(before);
      await orm.add('next');
      expect(await stocks()).toEqual({ old: 5, mug: 1, next: 0 });
    });

    test('a transaction that is not awaited fails, and its connection serves the next', async () => {
      const orm = await start(mode, 1);
      const [written, ended] = [gate(), gate()];
      let local!: PromiseLike<unknown>;
      const global = f.tc.transaction(() => {
        local = orm.transaction(async (add) => {
          await add('forgotten');
          written.open();
          await ended.opened;
        });
        return written.opened;
      });
      await expect(global).rejects.toMatchObject({ code: 'ROLLED_BACK' });
      ended.open();
      await expect(local).rejects.toThrow();
      await orm.add('next');
      await f.undoes(() => orm.add('undone'));
      expect(await stocks()).toEqual({ old: 5, mug: 1, next: 0 });
    });
  });

  test(`a locking read of ${name} never sees a write that may be undone`, async () => {
    const orm = await start('AT', 1, 0);
    const writer = await f.hold(() =>
      f.pool.query("UPDATE product SET stock = 9 WHERE sku = 'mug'"),
    );
    const read = () => f.tc.transaction(() => orm.lock('mug'));
    expect(await read().catch(orm.unwrap)).toMatchObject({ code: 'LOCK_CONFLICT' });
    await writer.rollback();
    expect(await read()).toBe(1);
  });
}

function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}

/** A pool that ends with the test. */
export async function poolOf(f: Fixture, mode: Mode, connectionLimit = 10, lockWaitMs?: number) {
  if (mode === 'AT') {
    return f.atPool({ connectionLimit }, { lockWaitMs, transactionLockWaitMs: lockWaitMs });
  }
  const pool = await createXaPool(f.tc, { uri: f.db.url, connectionLimit });
  f.defer(() => pool.end());
  return pool;
}
