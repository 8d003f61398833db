import knex, { type Knex } from 'knex';
import { expect, test } from 'vitest';
import { createDriver, respectGlobalLocks } from '../../../src/mysql/index.js';
import { failsWith, Fixture } from '../at/fixture.js';
import { CHANGE_OF_MIND, type Orm, poolOf, testOrm } from './contract.js';

const f = new Fixture();

const migration: Knex.Migration = {
  up: (db) =>
    db.schema
      .createTable('product', (table) => {
        table.increments();
        table.string('sku', 20).notNullable().unique();
        table.integer('stock').notNullable().defaultTo(0);
        table.timestamps(true, true);
      })
      .createTable('review', (table) => {
        table.increments();
        table.integer('productId').unsigned().references('product.id').onDelete('CASCADE');
      }),
  down: (db) => db.schema.dropTable('review').dropTable('product'),
};
const migrationSource = {
  getMigrations: async () => ['shop'],
  getMigrationName: (name: string) => name,
  getMigration: async () => migration,
};

async function story(db: Knex) {
  const [id] = await db('product').insert({ sku: 'pen', stock: 10 });
  expect(await db('product').where({ id }).first('sku')).toEqual({ sku: 'pen' });
  await db('review').insert({ productId: id });
  await db('product').insert([{ sku: 'ink', stock: 20 }, { sku: 'pad' }]);
  expect(await db('product').where({ sku: 'pad' }).update({ stock: 30 })).toBe(1);
  await db('product').whereIn('sku', ['mug']).increment('stock', 1);
  await db('product')
    .insert([
      { sku: 'pen', stock: 11 },
      { sku: 'cap', stock: 3 },
    ])
    .onConflict('sku')
    .merge(['stock']);
  await db('product').insert({ sku: 'cap', stock: 99 }).onConflict('sku').ignore();
  expect(await db('product').where({ sku: 'old' }).del()).toBe(1);
  await db('review').join('product', 'product.id', 'review.productId').where({ sku: 'pen' }).del();

  await db.transaction(async (trx) => {
    const mug = await trx('product').where({ sku: 'mug' }).forUpdate().first();
    await trx('product')
      .where({ id: mug.id })
      .update({ stock: mug.stock + 10, updated_at: db.fn.now() });
    const undone = trx.transaction(async (inner) => {
      await inner('product').insert({ sku: 'ghost' });
      throw CHANGE_OF_MIND;
    });
    await expect(undone).rejects.toBe(CHANGE_OF_MIND);
    await trx.transaction((inner) => inner('product').insert({ sku: 'nib', stock: 7 }));
  });
  const trx = await db.transaction();
  await db('product').transacting(trx).update({ stock: 0 });
  await trx.rollback();

  const streamed = [];
  for await (const { sku } of db('product').orderBy('sku').limit(2).stream()) streamed.push(sku);
  expect(streamed).toEqual(['cap', 'ink']);
}

async function adapt(db: Knex): Promise<Orm> {
  await db.migrate.latest({ migrationSource });
  return {
    story: () => story(db),
    add: (sku) => db('product').insert({ sku }),
    transaction: (work) => db.transaction((trx) => work((sku) => trx('product').insert({ sku }))),
    lock: (sku) =>
      db.transaction(
        async (trx) => (await trx('product').where({ sku }).forUpdate().first()).stock,
      ),
    unwrap: (error) => error,
    close: () => db.destroy(),
  };
}

testOrm(f, 'Knex', ({ pool }) => adapt(knex({ client: 'mysql2', connectionPool: pool })));

testOrm(
  f,
  'Knex with a pool of its own',
  ({ pool, url, connections }) => {
    const db = knex({ client: 'mysql2', connection: url, pool: { min: 0, max: connections } });
    db.client.driver = createDriver(pool);
    return adapt(db);
  },
  { ownPool: true },
);

test('a query that is only returned to respectGlobalLocks respects them', async () => {
  const db = knex({ client: 'mysql2', connectionPool: await poolOf(f, 'AT', 1, 0) });
  await migration.up(db);
  const writer = await f.hold(() => db('product').insert({ sku: 'pen' }));
  await expect(respectGlobalLocks(() => db('product').del())).rejects.toMatchObject(
    failsWith('LOCK_CONFLICT'),
  );
  expect(await writer.rollback()).toBe('rolled-back');
});

test('a migration is refused inside a global transaction', async () => {
  const db = knex({ client: 'mysql2', connectionPool: f.pool });
  await expect(f.tc.transaction(() => migration.up(db))).rejects.toMatchObject(
    failsWith('UNSUPPORTED_SQL', /outside the global transaction/),
  );
  expect(await db.schema.hasTable('product')).toBe(false);
});
