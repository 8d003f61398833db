import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { launch } from '../../support/cli.js';
import { eventually } from '../../support/eventually.js';
import { Fixture } from '../at/fixture.js';

const f = new Fixture();
const START = fileURLToPath(new URL('../../../examples/shop/start.js', import.meta.url));

function startShop(...flags: string[]) {
  for (const service of ['order', 'stock', 'account']) {
    f.defer(() => f.sql(`DROP DATABASE IF EXISTS ${f.db.name}_${service}`));
  }
  const env = { QUORATE_ENDPOINTS: f.endpoints.join() };
  return launch([f.db.url, ...flags], { command: [process.execPath, START], env });
}

const totals = () =>
  f.db.rows(`SELECT (SELECT COUNT(*) FROM ${f.db.name}_order.orders),
                    (SELECT count FROM ${f.db.name}_stock.stock),
                    (SELECT balance FROM ${f.db.name}_account.accounts)`);

test('the shop commits one purchase, rolls back the other and stops', async () => {
  const { code, stdout, stderr } = await startShop().finished;
  expect(stderr).toBe('');
  expect(stdout.trimEnd().split('\n')).toEqual([
    'the shop is open, and a teapot costs 30',
    "  orders: 0, teapots: 10, ada's balance: 100",
    'ada buys 2 teapots: committed as order 1',
    "  orders: 1, teapots: 8, ada's balance: 40",
    'ada buys 5 teapots: rolled back, because ada cannot pay 150',
    "  orders: 1, teapots: 8, ada's balance: 40",
  ]);
  expect(code).toBe(0);
  expect(await totals()).toEqual([[1, 8, 40]]);
});

test('of many purchases at once, only the one that can be paid leaves a trace', async () => {
  const shop = startShop('--serve');
  const [, order] = /order service: (\S+)/.exec(await shop.prints(/account service: /))!;
  const buy = async (count: unknown) => {
    const response = await fetch(`${order}/purchase`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ customer: 'ada', sku: 'teapot', count }),
    });
    return response.status;
  };
  const statuses = await Promise.all([1, 1, 1, 1, 99, -1].map(buy));
  expect(statuses.sort()).toEqual([201, 400, 409, 409, 409, 409]);
  await eventually(async () => expect(await totals()).toEqual([[2, 7, 10]]));
  expect(await shop.stop('SIGINT')).toMatchObject({ code: 0, stderr: '' });
});
