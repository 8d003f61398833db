// A service for tests to kill. Asked by its parent, it takes 10 from an account in one of the modes.
import { createPool } from 'mysql2/promise';
import { connect } from 'quorate';
import { createXaPool } from 'quorate/mysql';

const [endpoints, uri] = process.argv.slice(2);
const tc = await connect(endpoints, { connectTimeoutMs: 30_000 });
const plain = createPool({ uri, connectionLimit: 20 });
const xa = await createXaPool(tc, { uri, connectionLimit: 20 });

const move = (db, id, balance, frozen) =>
  db.query('UPDATE account SET balance = balance + ?, frozen = frozen + ? WHERE id = ?', [
    balance,
    frozen,
    id,
  ]);

const debits = {
  // Only try's result says how much it took.
  'TCC with a fence': await tc.tcc(
    'fenced',
    {
      try: ({ connection }, id) => move(connection, id, -10, 10).then(() => 10),
      confirm: ({ connection, result }, id) => move(connection, id, 0, -result),
      cancel: ({ connection, result }, id) => move(connection, id, result, -result),
    },
    { fence: plain },
  ),
  'TCC without a fence': await tc.tcc('unfenced', {
    try: (_, id) => move(plain, id, -10, 10),
    confirm: (_, id) => plain.query('UPDATE account SET frozen = 0 WHERE id = ?', [id]),
    cancel: (_, id) =>
      plain.query('UPDATE account SET balance = balance + frozen, frozen = 0 WHERE id = ?', [id]),
  }),
  XA: (id) => move(xa, id, -10, 0),
};

process.on('message', ({ mode, xid, id }) => {
  tc.join(xid, () => debits[mode](id)).then(
    () => process.send({ xid }),
    (error) => process.send({ xid, error: error.message }),
  );
});
process.on('disconnect', () => process.exit());
process.send('ready');
