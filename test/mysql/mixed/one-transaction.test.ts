import { createPool } from 'mysql2/promise';
import { expect, onTestFinished, test } from 'vitest';
import { createAtPool, createXaPool } from '../../../src/mysql/index.js';
import { failure, uniqueName } from '../../client/support.js';
import { sharedBank } from './setting.js';

const bank = sharedBank();

async function openPools() {
  const { url: uri } = bank.db;
  const at = await createAtPool(bank.tc, { uri });
  const pools = { plain: createPool({ uri }), AT: at, XA: await createXaPool(bank.tc, { uri }) };
  onTestFinished(
    async () => void (await Promise.all(Object.values(pools).map((pool) => pool.end()))),
  );
  return pools;
}

/** Takes 10 from account 1 with TCC, and gives 6 to account 2 with AT and 4 to a new one with XA. */
async function mixedTransfer(fence: 'plain' | 'AT' | 'XA') {
  const pools = await openPools();
  const set = (change: string) => `UPDATE account SET ${change} WHERE id = 1`;
  const debit = await bank.tc.tcc(
    uniqueName(),
    {
      try: (ctx) => ctx.connection.query(set('balance = balance - 10, frozen = frozen + 10')),
      confirm: (ctx) => ctx.connection.query(set('frozen = frozen - 10')),
      cancel: (ctx) => ctx.connection.query(set('balance = balance + 10, frozen = frozen - 10')),
    },
    { fence: pools[fence] },
  );
  onTestFinished(() => debit.close());
  const transfer = async () => {
    await debit();
    await pools.AT.query('UPDATE account SET balance = balance + 6 WHERE id = 2');
    await pools.XA.query('INSERT INTO account VALUES (3, 4, 0)');
    return bank.tc.xid!;
  };
  return { pools, transfer };
}

async function state() {
  const rows = await bank.db.rows('SELECT balance, frozen FROM account ORDER BY id');
  return [...rows.map((row) => row.join('/')), ...(await bank.prepared())].join(' ');
}

test.for(['plain', 'AT', 'XA'] as const)(
  'AT, TCC and XA branches roll back whole and commit whole, with the %s pool as the fence',
  async (fence) => {
    const { transfer } = await mixedTransfer(fence);
    const undone = await bank.within(transfer);
    await undone.rollback({ waitMs: 30_000 });
    expect([await bank.tc.status(undone.xid), await state()]).toEqual([
      'rolled-back',
      '100/0 100/0',
    ]);

    expect(await bank.tc.waitFor(await bank.tc.transaction(transfer))).toBe('committed');
    expect(await state()).toBe('90/0 106/0 4/0');
  },
);

test('an XA branch that cannot be prepared takes the AT and TCC branches with it', async () => {
  const { pools, transfer } = await mixedTransfer('plain');
  const leavingOpen = bank.tc.transaction(async () => {
    await transfer();
    await pools.XA.query('BEGIN');
  });
  const { xid } = await failure(leavingOpen, 'ROLLED_BACK');
  expect([await bank.tc.waitFor(xid!), await state()]).toEqual(['rolled-back', '100/0 100/0']);
});
