import { type Generated, Kysely, Migrator, MysqlDialect, sql } from 'kysely';
import { expect } from 'vitest';
import { Fixture } from '../at/fixture.js';
import { CHANGE_OF_MIND, testOrm } from './contract.js';

interface Tables {
  product: { id: Generated<number>; sku: string; stock: Generated<number> };
  review: { id: Generated<number>; productId: number };
}

async function up(db: Kysely<unknown>) {
  await db.schema
    .createTable('product')
    .addColumn('id', 'integer', (column) => column.primaryKey().autoIncrement())
    .addColumn('sku', 'varchar(20)', (column) => column.notNull().unique())
    .addColumn('stock', 'integer', (column) => column.notNull().defaultTo(0))
    .execute();
  await db.schema
    .createTable('review')
    .addColumn('id', 'integer', (column) => column.primaryKey().autoIncrement())
    .addColumn('productId', 'integer')
    .addForeignKeyConstraint('reviewed', ['productId'], 'product', ['id'], (key) =>
      key.onDelete('cascade'),
    )
    .execute();
}

const add = (db: Kysely<Tables>, sku: string, stock = 0) =>
  db.insertInto('product').values({ sku, stock }).executeTakeFirstOrThrow();

const lock = (db: Kysely<Tables>, sku: string) =>
  db.selectFrom('product').selectAll().where('sku', '=', sku).forUpdate().executeTakeFirstOrThrow();

async function story(db: Kysely<Tables>) {
  const { insertId } = await add(db, 'pen', 10);
  const pens = db.selectFrom('product').select('sku').where('id', '=', Number(insertId));
  expect(await pens.execute()).toEqual([{ sku: 'pen' }]);
  await db
    .insertInto('product')
    .values([{ sku: 'ink', stock: 20 }, { sku: 'pad' }])
    .execute();
  const pads = db.updateTable('product').set({ stock: 30 }).where('sku', '=', 'pad');
  expect((await pads.executeTakeFirst()).numUpdatedRows).toBe(1n);
  await db
    .updateTable('product')
    .set((eb) => ({ stock: eb('stock', '+', 1) }))
    .where('id', 'in', db.selectFrom('review').select('productId'))
    .execute();
  await db
    .insertInto('product')
    .values([
      { sku: 'pen', stock: 11 },
      { sku: 'cap', stock: 3 },
    ])
    .onDuplicateKeyUpdate({ stock: sql`values(stock)` })
    .execute();
  const old = db.deleteFrom('product').where('sku', '=', 'old');
  expect((await old.executeTakeFirst()).numDeletedRows).toBe(1n);

  const trx = await db.startTransaction().execute();
  const mug = await lock(trx, 'mug');
  await trx
    .updateTable('product')
    .set({ stock: mug.stock + 10 })
    .where('id', '=', mug.id)
    .execute();
  const nested = await trx.savepoint('nested').execute();
  await add(nested, 'ghost');
  await nested.rollbackToSavepoint('nested').execute();
  await add(nested, 'nib', 7);
  await nested.releaseSavepoint('nested').execute();
  await trx.commit().execute();

  const undone = db.transaction().execute(async (trx) => {
    await trx.updateTable('product').set({ stock: 0 }).execute();
    throw CHANGE_OF_MIND;
  });
  await expect(undone).rejects.toBe(CHANGE_OF_MIND);
}

testOrm(new Fixture(), 'Kysely', async ({ pool }) => {
  const db = new Kysely<Tables>({ dialect: new MysqlDialect({ pool: pool.pool }) });
  const provider = { getMigrations: async () => ({ shop: { up } }) };
  const { error } = await new Migrator({ db, provider }).migrateToLatest();
  if (error) throw error;
  return {
    story: () => story(db),
    add: (sku) => add(db, sku),
    transaction: (work) => db.transaction().execute((trx) => work((sku) => add(trx, sku))),
    lock: (sku) => db.transaction().execute(async (trx) => (await lock(trx, sku)).stock),
    unwrap: (error) => error,
    close: () => db.destroy(),
  };
});
