/** One bank's side of a transfer, in each mode, written as a user of that mode would. */
import { type Connection, createPool, type Pool, type ResultSetHeader } from 'mysql2/promise';
import type { Client, TccAction } from '../../../src/client/index.js';
import { createAtPool, createXaPool } from '../../../src/mysql/index.js';
import type { Random } from '../../simulator/world/random.js';
import { type Bank, DeliberateFailure, type Order } from '../transfer.js';

const CONNECTION_LIMIT = 6;
/** How often a confirm, a cancel or a compensation throws, so that it has to be repeated. */
const STUMBLE_CHANCE = 0.05;

type Queryable = Pick<Connection, 'execute'>;

async function write(on: Queryable, sql: string, ...values: (string | number)[]): Promise<number> {
  const [{ affectedRows }] = await on.execute<ResultSetHeader>(sql, values);
  return affectedRows;
}

function adjust(on: Queryable, { account }: Order, balance: number, reserved = 0): Promise<number> {
  const sql = 'UPDATE account SET balance = balance + ?, reserved = reserved + ? WHERE id = ?';
  return write(on, sql, balance, reserved, account);
}

async function book(on: Queryable, order: Order): Promise<void> {
  await adjust(on, order, order.amount);
  await write(on, "INSERT INTO entry VALUES (?, ?, 'booked')", order.id, order.id);
}

function refuseIfAsked({ refuse }: Order): void {
  if (refuse) throw new DeliberateFailure('The bank refuses.');
}

async function locally(pool: Pool, work: (on: Queryable) => Promise<void>): Promise<void> {
  const connection = await pool.getConnection();
  try {
    await connection.beginTransaction();
    await work(connection);
    await connection.commit();
  } catch (error) {
    await connection.rollback().catch(() => connection.destroy());
    throw error;
  } finally {
    connection.release();
  }
}

export interface Teller {
  /** Runs a leg of AT, TCC or XA in the current transaction. */
  take(order: Order): Promise<void>;
  /** A saga's step. It has no second effect under one key, and none after its compensation. */
  step(order: Order, key: string): Promise<void>;
  compensate(order: Order, stepKey: string): Promise<void>;
  close(): Promise<void>;
}

export async function openTeller(
  tc: Client,
  bank: Bank,
  uri: string,
  random: Random,
): Promise<Teller> {
  const options = { uri, connectionLimit: CONNECTION_LIMIT };
  const at = await createAtPool(tc, options, { lockWaitMs: 2000, transactionLockWaitMs: 500 });
  const xa = await createXaPool(tc, options, { recoveryIntervalMs: 1000 });
  const plain = createPool(options);
  const stumble = (): void => {
    if (random.chance(STUMBLE_CHANCE)) throw new DeliberateFailure('The bank stumbles.');
  };
  const reserve = await defineReserve(tc, bank, plain, stumble);

  return {
    async take(order) {
      if (order.mode === 'tcc') {
        await reserve(order);
        return;
      }
      const pool = order.mode === 'at' ? at : xa;
      // In AT these are one branch or two, and wait for locks in different ways.
      if (random.chance(0.3)) await locally(pool, (connection) => book(connection, order));
      else await book(pool, order);
      refuseIfAsked(order);
    },
    async step(order, key) {
      await locally(plain, async (on) => {
        const sql = "INSERT IGNORE INTO entry VALUES (?, ?, 'booked')";
        if ((await write(on, sql, key, order.id)) === 1) await adjust(on, order, order.amount);
      });
      refuseIfAsked(order);
    },
    async compensate(order, stepKey) {
      await locally(plain, async (on) => {
        const mark = "INSERT INTO entry VALUES (?, ?, 'cancelled') ON DUPLICATE KEY UPDATE id = id";
        await write(on, mark, stepKey, order.id);
        const cancel = "UPDATE entry SET state = 'cancelled' WHERE id = ? AND state = 'booked'";
        if ((await write(on, cancel, stepKey)) === 1) await adjust(on, order, -order.amount);
      });
      stumble();
    },
    async close() {
      await reserve.close();
      await Promise.all([at.end(), xa.end(), plain.end()]);
    },
  };
}

/** The handlers are not idempotent, so a balance shows it if the fence lets one through twice. */
function defineReserve(
  tc: Client,
  bank: Bank,
  fence: Pool,
  stumble: () => void,
): Promise<TccAction<Order, number>> {
  const settle = async (
    on: Queryable,
    order: Order,
    reserved: number,
    keep: boolean,
  ): Promise<void> => {
    await adjust(on, order, keep ? reserved : 0, -reserved);
    const state = keep ? 'booked' : 'cancelled';
    await write(on, 'UPDATE entry SET state = ? WHERE id = ?', state, order.id);
    stumble();
  };
  return tc.tcc(
    `reserve-${bank}`,
    {
      async try({ connection }, order: Order) {
        await adjust(connection, order, 0, order.amount);
        await write(connection, "INSERT INTO entry VALUES (?, ?, 'reserved')", order.id, order.id);
        refuseIfAsked(order);
        return order.amount;
      },
      confirm: ({ connection, result }, order) => settle(connection, order, result, true),
      cancel: ({ connection, result }, order) => settle(connection, order, result, false),
    },
    { fence },
  );
}
