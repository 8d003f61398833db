/** The application that leaves work unfinished in a sample, and that finishes it in the test. */
import { fileURLToPath } from 'node:url';
import { createPool } from 'mysql2/promise';
import { connect } from '../../../src/client/index.js';
import { createAtPool } from '../../../src/mysql/index.js';

export const SAMPLES = fileURLToPath(new URL('samples', import.meta.url));

/** Resource ids and lock scopes hold this name, so a sample opens under no other. */
export const DATABASE = 'quorate_test_stored';
export const CREATE_DATABASE = `CREATE DATABASE ${DATABASE} CHARACTER SET utf8mb4; USE ${DATABASE};`;

export const SHOP_DDL = `
CREATE TABLE item (id INT PRIMARY KEY, name VARCHAR(40), price DECIMAL(20, 4), added DATETIME(6), picture MEDIUMBLOB);
CREATE TABLE account (id INT PRIMARY KEY, balance INT, frozen INT);
`;

/** Needs the codec of branch data, since JSON would lose each of these. */
export const VALUE = { when: new Date(1e12), count: 2n ** 70n, bytes: Buffer.of(0, 255) };

export interface Purchase {
  readonly xid: string;
  /** Its account. Its items are the ten ids from ten times this. */
  readonly id: number;
  readonly decision: 'commit' | 'rollback' | 'none';
}

export interface Manifest {
  readonly purchases: readonly Purchase[];
  readonly outcomes: Record<string, 'committed' | 'rolled-back'>;
  readonly endedSagas: readonly string[];
  /** XIDs by the ids that the caller chose. */
  readonly runningSagas: Record<string, string>;
}

/** `ship` is the second step of the saga. `seen` gets what TCC's phase two was given. */
export async function openShop(address: string, uri: string, ship: (id: string) => unknown) {
  const tc = await connect(address, { discover: false, closeTimeoutMs: 0 });
  const items = await createAtPool(tc, { uri });
  const accounts = createPool({ uri });
  const seen: unknown[] = [];
  const move = (balance: number, frozen: number) => async (context, args) => {
    await context.connection.query(
      'UPDATE account SET balance = balance + ?, frozen = frozen + ? WHERE id = ?',
      [balance, frozen, args.id],
    );
    if (frozen < 0) seen.push([args.value, context.result]);
    return VALUE;
  };
  const pay = await tc.tcc(
    'pay',
    { try: move(-10, 10), confirm: move(0, -10), cancel: move(10, -10) },
    { fence: accounts },
  );
  const packed: string[] = [];
  const delivery = await tc.saga('delivery', async (saga, input) => {
    const parcel = await saga.step('pack', () => packed.push(saga.id) && VALUE);
    return { input, parcel, shipped: await saga.step('ship', () => ship(saga.id)) };
  });

  return {
    tc,
    delivery,
    packed,
    seen,
    /** Writes a plain undo record, a compressed one, and a fence row. */
    async buy(id: number) {
      await items.query("UPDATE item SET name = 'sold', price = 0 WHERE id = ?", [id * 10]);
      await items.query('DELETE FROM item WHERE id = ?', [id * 10 + 1]);
      await items.query("INSERT INTO item (id, name) VALUES (?, 'new')", [id * 10 + 2]);
      await pay({ id, value: VALUE });
    },
    async close() {
      await tc.close();
      await Promise.all([items.end(), accounts.end()]);
    },
  };
}

/** The second item is large enough for its undo record to be compressed. */
export function stockOf(id: number) {
  const item = ['thé 🍵', '9007199254740993.0001', '2026-03-29 02:30:00.000001'];
  return [
    [id * 10, ...item, Buffer.of(0, 255, 128)],
    [id * 10 + 1, ...item, Buffer.alloc(20_000, 7)],
  ];
}
