// What the three services have in common. Each is started by start.js.
import { once } from 'node:events';
import { connect } from 'quorate';
import { createAtPool } from 'quorate/mysql';

export const databaseUrl = process.env.DATABASE_URL;
export const tc = await connect(process.env.QUORATE_ENDPOINTS ?? '127.0.0.1:8191');
export const pool = await createAtPool(tc, databaseUrl);

/** Serves until start.js lets go or dies. The pool ends before the client, to finish its phase two. */
export async function serve(server, closeOrm) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  if (process.connected) {
    // Ctrl-C reaches every process of the shop, and start.js stops them in order.
    process.on('SIGINT', () => {});
    process.send(`http://127.0.0.1:${server.address().port}`);
    await once(process, 'disconnect');
  }
  await once(server.close(), 'close');
  await closeOrm();
  await pool.end();
  await tc.close();
}
