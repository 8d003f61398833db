/** One transfer between two databases, written in each mode. */
import { createPool, type Pool, type PoolOptions } from 'mysql2/promise';
import type { Defer } from '../../src/cli/clean-up.js';
import type { Client } from '../../src/client/index.js';
import { createAtPool, createXaPool } from '../../src/mysql/index.js';
import { ACCOUNTS, type Banks } from '../database/banks.js';
import type { ModeName } from '../settings.js';
import type { Workload } from './load.js';
import type { Tally } from './tally.js';

interface Setting {
  readonly client: Client;
  readonly banks: Banks;
  readonly connections: number;
  readonly defer: Defer;
}

/** Gives the XID if phase two may still be running. */
type Transfer = (from: number, to: number) => Promise<string | undefined>;
type Write = (pool: Pool, account: number, amount: number) => Promise<unknown>;

interface Mode {
  readonly label: string;
  readonly open: (setting: Setting) => Promise<Transfer>;
}

const autocommit: Write = (pool, account, amount) =>
  pool.query('UPDATE account SET balance = balance + ? WHERE id = ?', [amount, account]);

const inLocalTransaction: Write = async (pool, account, amount) => {
  const connection = await pool.getConnection();
  try {
    await connection.beginTransaction();
    await connection.query('UPDATE account SET balance = balance + ? WHERE id = ?', [
      amount,
      account,
    ]);
    await connection.commit();
  } catch (error) {
    await connection.rollback();
    throw error;
  } finally {
    connection.release();
  }
};

type CreatePool = (client: Client, options: PoolOptions) => Pool | Promise<Pool>;

async function openPools(
  { client, banks, connections, defer }: Setting,
  create: CreatePool = (_client, options) => createPool(options),
): Promise<[east: Pool, west: Pool]> {
  const open = async (uri: string): Promise<Pool> => {
    const pool = await create(client, { uri, connectionLimit: connections });
    defer(() => pool.end());
    return pool;
  };
  return [await open(banks.uris[0]), await open(banks.uris[1])];
}

/** The same statements, with no coordinator unless there is a `create`. */
function statements(label: string, write: Write, create?: CreatePool): Mode {
  return {
    label,
    async open(setting) {
      const [east, west] = await openPools(setting, create);
      const both = async (from: number, to: number, xid?: string): Promise<string | undefined> => {
        await write(east, from, -1);
        await write(west, to, 1);
        return xid;
      };
      if (create === undefined) return both;
      return (from, to) => setting.client.transaction(({ xid }) => both(from, to, xid));
    },
  };
}

const tcc: Mode = {
  label: 'TCC, with a fence',
  async open(setting) {
    const { client, banks, defer } = setting;
    const [east, west] = await openPools(setting);
    const define = async (
      name: string,
      fence: Pool,
      amount: number,
    ): Promise<(id: number) => Promise<void>> => {
      const change =
        (balance: number, reserved: number) =>
        async ({ connection }: { connection: Pick<Pool, 'query'> }, id: number): Promise<void> => {
          await connection.query(
            'UPDATE account SET balance = balance + ?, reserved = reserved + ? WHERE id = ?',
            [balance, reserved, id],
          );
        };
      const handlers = {
        try: change(0, amount),
        confirm: change(amount, -amount),
        cancel: change(0, -amount),
      };
      const action = await client.tcc(name, handlers, { fence });
      defer(() => action.close());
      return action;
    };
    const [debit, credit] = [
      await define(banks.names[0], east, -1),
      await define(banks.names[1], west, 1),
    ];
    return (from, to) =>
      client.transaction(async ({ xid }) => {
        await debit(from);
        await credit(to);
        return xid;
      });
  },
};

const saga: Mode = {
  label: 'Saga, autocommit',
  async open(setting) {
    const [east, west] = await openPools(setting);
    const step = (pool: Pool, account: number, amount: number) =>
      ({
        run: () => autocommit(pool, account, amount).then(() => true),
        compensate: (done: boolean | undefined) => done && autocommit(pool, account, -amount),
      }) as const;
    const transfer = await setting.client.saga(
      `${setting.banks.names[0]}-to-west`,
      async (context, [from, to]: [number, number]) => {
        await context.step('debit', step(east, from, -1));
        await context.step('credit', step(west, to, 1));
        return undefined;
      },
    );
    setting.defer(() => transfer.close());
    return async (from, to) => (await transfer.start([from, to])).result();
  },
};

export const TRANSFER_MODES: Record<ModeName, Mode> = {
  plain: statements('plain, local transactions', inLocalTransaction),
  at: statements('AT, local transactions', inLocalTransaction, createAtPool),
  'plain-autocommit': statements('plain, autocommit', autocommit),
  'at-autocommit': statements('AT, autocommit', autocommit, createAtPool),
  tcc,
  xa: statements('XA', autocommit, createXaPool),
  saga,
};

const randomAccount = (): number => Math.floor(Math.random() * ACCOUNTS);

export class TransferWorkload implements Workload {
  committed = 0;
  unfinished = 0;
  readonly #client: Client;
  readonly #transfer: Transfer;

  constructor(client: Client, transfer: Transfer) {
    this.#client = client;
    this.#transfer = transfer;
  }

  async transact(dueMs: number, tally: Tally): Promise<void> {
    const xid = await this.#transfer(randomAccount(), randomAccount());
    this.committed++;
    if (xid === undefined) tally.phaseTwoDone(dueMs);
    else void this.#awaitPhaseTwo(xid, dueMs, tally);
  }

  async #awaitPhaseTwo(xid: string, dueMs: number, tally: Tally): Promise<void> {
    this.unfinished++;
    try {
      const status = await this.#client.waitFor(xid);
      if (status === 'committed') tally.phaseTwoDone(dueMs);
      else tally.failed(`The commit of ${xid} returned, but it ended as ${status}.`);
    } catch (error) {
      tally.failed(error);
    }
    this.unfinished--;
  }
}
