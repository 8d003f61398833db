// Two purchases with TCC: one commits, and one fails after its stock was reserved.
//
//   node examples/tcc.js mysql://root@127.0.0.1:3306/shop
//
// It needs a running cluster: that of `npm start`, or the one in QUORATE_ENDPOINTS. The database
// must exist, and its table tcc_example_stock is replaced.
import { createPool } from 'mysql2/promise';
import { connect } from 'quorate';
import { initDatabase } from 'quorate/mysql';

const uri = process.argv[2];
await initDatabase(uri); // What `quorate db init URL` does.
const tc = await connect(process.env.QUORATE_ENDPOINTS ?? '127.0.0.1:8191');
const pool = createPool({ uri });

await pool.query('DROP TABLE IF EXISTS tcc_example_stock');
await pool.query('CREATE TABLE tcc_example_stock (sku CHAR(8) PRIMARY KEY, free INT, held INT)');
await pool.query("INSERT INTO tcc_example_stock VALUES ('lamp', 10, 0)");

const reserve = await tc.tcc(
  'reserve-stock',
  {
    async try({ connection }, { sku, count }) {
      const [{ affectedRows }] = await connection.query(
        'UPDATE tcc_example_stock SET free = free - ?, held = held + ? WHERE sku = ? AND free >= ?',
        [count, count, sku, count],
      );
      if (affectedRows === 0) throw new Error(`Not enough of ${sku}`);
    },
    async confirm({ connection }, { sku, count }) {
      await connection.query('UPDATE tcc_example_stock SET held = held - ? WHERE sku = ?', [
        count,
        sku,
      ]);
    },
    async cancel({ connection }, { sku, count }) {
      await connection.query(
        'UPDATE tcc_example_stock SET free = free + ?, held = held - ? WHERE sku = ?',
        [count, count, sku],
      );
    },
  },
  { fence: pool },
);

async function show(moment) {
  const [[{ free, held }]] = await pool.query('SELECT free, held FROM tcc_example_stock');
  console.log(`${moment}: ${free} free, ${held} held`);
}

const xid = await tc.transaction(async (tx) => {
  await reserve({ sku: 'lamp', count: 3 });
  await show('tried');
  return tx.xid;
});
await tc.waitFor(xid);
await show('confirmed');

try {
  await tc.transaction(async () => {
    await reserve({ sku: 'lamp', count: 5 });
    await show('tried');
    throw new Error('the card was declined');
  });
} catch (error) {
  await show(`cancelled, because ${error.message}`);
}

await tc.close();
await pool.end();
