import { createConnection } from 'mysql2/promise';
import { expect, inject, onTestFinished, test } from 'vitest';
import { Banks } from '../../../bench/database/banks.js';
import { labels, smoke, TINY } from '../../bench/support.js';
import { launch, scratchFolder } from '../../support/cli.js';
import { eventually } from '../../support/eventually.js';

const serverUrl = inject('mysqlUrl');

async function plainConnection() {
  const plain = await createConnection(serverUrl);
  onTestFinished(() => plain.end());
  return plain;
}

test('the benchmark transfers in every mode, and drops its databases', async () => {
  const plain = await plainConnection();
  const databases = async () => (await plain.query("SHOW DATABASES LIKE 'quorate_bench_%'"))[0];
  const before = await databases();
  const { report } = await smoke(['modes', '--nodes', 1, '--mysql', serverUrl]);
  const [{ measurements, checks }] = report.scenarios;
  expect(labels(measurements).map((label) => label.split(',')[0])).toEqual([
    'plain',
    'AT',
    'plain',
    'AT',
    'TCC',
    'XA',
    'Saga',
  ]);
  expect(labels(checks)).toContain('Each committed transfer is in both databases once');
  expect(await databases()).toEqual(before);
});

test('Ctrl-C amid XA transfers leaves no prepared branch, which would block the drop for good', async () => {
  const plain = await plainConnection();
  const databases = async () => (await plain.query("SHOW DATABASES LIKE 'quorate_bench_%'"))[0];
  const before = await databases();
  const load = ['--modes', 'xa', '--callers', 8, '--seconds', 600, '--nodes', 1];
  const places = ['--mysql', serverUrl, '--out', scratchFolder()];
  const bench = launch(['bench', 'modes', ...TINY, ...load, ...places], { asJob: true });
  await bench.prints(/Measuring/);
  const [east] = (await databases())
    .flatMap(Object.values)
    .filter((name) => !JSON.stringify(before).includes(name))
    .sort();
  await eventually(async () => {
    const [[{ moved }]] = await plain.query('SELECT -SUM(balance) AS moved FROM ??.account', [
      east,
    ]);
    return Number(moved) > 16;
  });

  const { stderr } = await bench.stop('SIGINT');
  expect(stderr).toMatch(/Measuring.*\nerror: Stopped by SIGINT.\n$/);
  expect(await databases()).toEqual(before);
});

test("the benchmark's check of the books finds half a transfer, and money left reserved", async () => {
  const plain = await plainConnection();
  const banks = await Banks.create(serverUrl, (cleanUp) =>
    onTestFinished(async () => void (await cleanUp())),
  );
  const [east, west] = banks.names;
  await plain.query('UPDATE ??.account SET balance = -1 WHERE id = 7', [east]);
  expect((await banks.checkBooks(1)).failure).toBe(`${west} has 0, not 1.`);
  await plain.query('UPDATE ??.account SET balance = 1, reserved = 1 WHERE id = 8', [west]);
  expect((await banks.checkBooks(1)).failure).toBe(`${west} still has 1 reserved.`);
});
