import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { sharedBank } from './setting.js';

const bank = sharedBank();

/** Resolves only if the example exits by itself, with success. */
async function linesOf(example: string) {
  const file = fileURLToPath(new URL(`../../../examples/${example}`, import.meta.url));
  const env = { ...process.env, QUORATE_ENDPOINTS: bank.cluster.endpoints.join() };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [file, bank.db.url], {
    env,
    timeout: 50_000,
  });
  return (stdout + stderr).trimEnd().split('\n');
}

test('the TCC example confirms one purchase and cancels the other', async () => {
  expect(await linesOf('tcc.js')).toEqual([
    'tried: 7 free, 3 held',
    'confirmed: 7 free, 0 held',
    'tried: 2 free, 5 held',
    'cancelled, because the card was declined: 7 free, 0 held',
  ]);
});

test('the XA example commits one transfer and rolls back the other', async () => {
  expect(await linesOf('xa.js')).toEqual([
    'inside the transaction: east 70, west 130',
    'for everyone else: east 100, west 100',
    'committed: east 70, west 130',
    'rolled back by ER_DATA_OUT_OF_RANGE: east 70, west 130',
  ]);
});
