// A shop of three services, each with a process and a database of its own. One purchase commits,
// and one is rolled back in all three.
//
//   node examples/shop/start.js mysql://root@127.0.0.1:3306[/PREFIX] [--serve]
//
// It needs a running cluster (`npm start`). It creates the databases PREFIX_order, PREFIX_stock and
// PREFIX_account, and replaces one table in each. PREFIX is quorate_shop by default. With --serve,
// the services stay up until Ctrl-C.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createConnection } from 'mysql2/promise';
import { initDatabase } from 'quorate/mysql';

const args = process.argv.slice(2);
const [serverUrl] = args.filter((arg) => arg !== '--serve');
if (!URL.canParse(serverUrl)) {
  console.error('Usage: node examples/shop/start.js mysql://user:password@host:3306 [--serve]');
  process.exit(1);
}
const prefix = decodeURIComponent(new URL(serverUrl).pathname.slice(1)) || 'quorate_shop';
const urlOf = (database) =>
  Object.assign(new URL(serverUrl), { pathname: encodeURIComponent(database) }).href;

async function createDatabase(name) {
  const connection = await createConnection(urlOf(''));
  await connection
    .query('CREATE DATABASE IF NOT EXISTS ??', [name])
    .finally(() => connection.end());
  await initDatabase(urlOf(name)); // What `quorate db init URL` does.
  return urlOf(name);
}

const services = [];

/** Resolves to the service's URL once it listens. */
async function startService(name, env) {
  const DATABASE_URL = await createDatabase(`${prefix}_${name}`);
  const child = fork(new URL(`${name}.js`, import.meta.url), {
    env: { ...process.env, ...env, DATABASE_URL },
  });
  const exited = once(child, 'exit');
  services.push({ child, exited });
  const failed = exited.then(() => Promise.reject(new Error(`The ${name} service did not start.`)));
  const [url] = await Promise.race([once(child, 'message'), failed]);
  return url;
}

async function show(urls) {
  const [orders, [teapot], [ada]] = await Promise.all(
    [urls.order, urls.stock, urls.account].map(async (url) => (await fetch(url)).json()),
  );
  console.log(
    `  orders: ${orders.length}, teapots: ${teapot.count}, ada's balance: ${ada.balance}`,
  );
}

async function buy(urls, count) {
  const response = await fetch(`${urls.order}/purchase`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ customer: 'ada', sku: 'teapot', count }),
  });
  if (!response.ok && response.status !== 409) throw new Error(await response.text());
  const { id, message } = await response.json();
  const outcome = response.ok ? `committed as order ${id}` : `rolled back, because ${message}`;
  console.log(`ada buys ${count} teapots: ${outcome}`);
  await show(urls);
}

try {
  const stock = await startService('stock');
  const account = await startService('account');
  const order = await startService('order', { STOCK_URL: stock, ACCOUNT_URL: account });
  const urls = { order, stock, account };

  console.log('the shop is open, and a teapot costs 30');
  await show(urls);
  await buy(urls, 2);
  // The order and the stock are written before the account service declines.
  await buy(urls, 5);

  if (args.includes('--serve')) {
    const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
    for (const [name, url] of Object.entries(urls)) console.log(`${name} service: ${url}`);
    await stopped;
  }
} catch (error) {
  console.error(error.message || error.code);
  process.exitCode = 1;
} finally {
  for (const { child, exited } of services.reverse()) {
    if (child.connected) child.disconnect();
    await exited;
  }
}
