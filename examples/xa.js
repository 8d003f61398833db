// Two transfers between two XA pools: one commits, and one fails half way.
//
//   node examples/xa.js mysql://root@127.0.0.1:3306/east [mysql://root@127.0.0.1:3306/west]
//
// It needs a running cluster: that of `npm start`, or the one in QUORATE_ENDPOINTS. The databases
// must exist, and their tables xa_example_east and xa_example_west are replaced. With one URL, both
// are in the same database.
import { connect } from 'quorate';
import { createXaPool, initDatabase } from 'quorate/mysql';

const [eastUri, westUri = eastUri] = process.argv.slice(2);
const tc = await connect(process.env.QUORATE_ENDPOINTS ?? '127.0.0.1:8191');

async function openBank(uri, table) {
  await initDatabase(uri); // What `quorate db init URL` does.
  const pool = await createXaPool(tc, { uri });
  await pool.query('DROP TABLE IF EXISTS ??', [table]);
  await pool.query('CREATE TABLE ?? (id INT PRIMARY KEY, balance INT UNSIGNED)', [table]);
  await pool.query('INSERT INTO ?? VALUES (1, 100)', [table]);
  return {
    add: (amount) =>
      pool.query('UPDATE ?? SET balance = balance + ? WHERE id = 1', [table, amount]),
    balance: async () => (await pool.query('SELECT balance FROM ??', [table]))[0][0].balance,
    close: () => pool.end(),
  };
}

const east = await openBank(eastUri, 'xa_example_east');
const west = await openBank(westUri, 'xa_example_west');

async function show(moment) {
  console.log(`${moment}: east ${await east.balance()}, west ${await west.balance()}`);
}

await tc.transaction(async () => {
  await west.add(30);
  await east.add(-30);
  await show('inside the transaction');
  await tc.outside(() => show('for everyone else'));
});
await show('committed');

try {
  await tc.transaction(async () => {
    await west.add(500);
    await east.add(-500);
  });
} catch (error) {
  await show(`rolled back by ${error.code}`);
}

await east.close();
await west.close();
await tc.close();
