// The stock service, on Fastify and Kysely. It joins the transaction of whoever calls it.
import Fastify from 'fastify';
import { Kysely, MysqlDialect } from 'kysely';
import { xidPlugin } from 'quorate';
import { pool, serve, tc } from './service.js';

const db = new Kysely({ dialect: new MysqlDialect({ pool: pool.pool }) });

await db.schema.dropTable('stock').ifExists().execute();
await db.schema
  .createTable('stock')
  .addColumn('sku', 'varchar(40)', (column) => column.primaryKey())
  .addColumn('count', 'integer', (column) => column.notNull())
  .addColumn('price', 'integer', (column) => column.notNull())
  .execute();
await db.insertInto('stock').values({ sku: 'teapot', count: 10, price: 30 }).execute();

const app = Fastify();
await app.register(xidPlugin(tc));

app.get('/', () => db.selectFrom('stock').selectAll().execute());

app.post('/take', async (request, reply) => {
  const { sku, count } = request.body;
  const { numUpdatedRows } = await db
    .updateTable('stock')
    .set((eb) => ({ count: eb('count', '-', count) }))
    .where('sku', '=', sku)
    .where('count', '>=', count)
    .executeTakeFirst();
  if (numUpdatedRows === 0n) return reply.code(409).send({ message: `too few of ${sku} in stock` });
  return db.selectFrom('stock').select('price').where('sku', '=', sku).executeTakeFirst();
});

await app.ready();
await serve(app.server, () => db.destroy());
