import { expect, onTestFinished, test } from 'vitest';
import { createAtPool } from '../../../src/mysql/index.js';
import { quorate } from '../../support/cli.js';
import { sharedBank } from '../mixed/setting.js';

const bank = sharedBank();
const setBalance = (value: number) => `UPDATE account SET balance = ${value} WHERE id = 1`;
const CONFIRMED = ['--reason', 'ticket 7', '--yes'];

test.for([
  { cure: ['retry'], repair: 90, balance: 100 },
  { cure: ['resolve', '--keep', ...CONFIRMED], balance: 95 },
  { cure: ['resolve', '--force', ...CONFIRMED], balance: 100 },
])(
  'O01: a dirty write is kept and shown, and one command ends it: $cure',
  async ({ cure, repair, balance }) => {
    const pool = await createAtPool(bank.tc, { uri: bank.db.url });
    onTestFinished(() => pool.end());
    const tx = await bank.within(() => pool.query(setBalance(90)));
    await bank.db.rows(setBalance(95));
    await tx.rollback();
    expect(await bank.tc.waitFor(tx.xid)).toBe('needs-attention');
    expect(await bank.account()).toEqual([95, 0]);

    const { stdout } = await quorate([
      'tx',
      'show',
      tx.xid,
      '--endpoints',
      bank.cluster.endpoints[0],
    ]);
    expect(stdout).toMatch(/COLUMN +BEFORE +AFTER +CURRENT\n.*\n +balance +100 +90 +95\n/);
    expect(stdout).toContain(`tx resolve ${tx.xid} --keep`);
    if (repair) await bank.db.rows(setBalance(repair));
    await bank.command('tx', ...cure, tx.xid);

    expect(await bank.tc.waitFor(tx.xid)).toBe('rolled-back');
    expect(await bank.account()).toEqual([balance, 0]);
    expect(await bank.db.rows('SELECT * FROM undo_log WHERE xid = ?', [tx.xid])).toEqual([]);
    await bank.tc.transaction(() => pool.query(setBalance(1)));
  },
);
