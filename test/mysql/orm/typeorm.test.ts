import { DataSource, type EntityManager, EntitySchema, In } from 'typeorm';
import { expect, test } from 'vitest';
import { createDriver } from '../../../src/mysql/index.js';
import { Fixture } from '../at/fixture.js';
import { CHANGE_OF_MIND, testOrm } from './contract.js';

const f = new Fixture();

const id = { type: Number, primary: true, generated: true } as const;
const Product = new EntitySchema<{
  id: number;
  sku: string;
  stock: number;
  version: number;
  updatedAt: Date;
  deletedAt: Date | null;
}>({
  name: 'product',
  columns: {
    id,
    sku: { type: String, length: 20, unique: true },
    stock: { type: Number, default: 0 },
    version: { type: Number, version: true, default: 1 },
    updatedAt: { type: 'datetime', updateDate: true },
    deletedAt: { type: 'datetime', deleteDate: true, nullable: true },
  },
});
const Review = new EntitySchema<{ id: number; product: { id: number } }>({
  name: 'review',
  columns: { id },
  relations: { product: { type: 'many-to-one', target: 'product', onDelete: 'CASCADE' } },
});

const lock = (manager: EntityManager, sku: string) =>
  manager.findOneOrFail(Product, { where: { sku }, lock: { mode: 'pessimistic_write' } });

async function story(source: DataSource) {
  const products = source.getRepository(Product);
  const reviews = source.getRepository(Review);
  const pen = await products.save({ sku: 'pen', stock: 10 });
  expect(await products.findOneBy({ id: pen.id })).toMatchObject({ sku: 'pen', version: 1 });
  await reviews.remove(await reviews.save({ product: pen }));
  const { identifiers } = await products.insert([{ sku: 'ink', stock: 20 }, { sku: 'pad' }]);
  const added = await products.find({ where: { sku: In(['ink', 'pad']) }, order: { id: 'ASC' } });
  expect(added.map(({ id }) => ({ id }))).toEqual(identifiers);
  expect((await products.update({ sku: 'pad' }, { stock: 30 })).affected).toBe(1);
  await products.increment({ sku: 'mug' }, 'stock', 1);
  await products.upsert(
    [
      { sku: 'pen', stock: 11 },
      { sku: 'cap', stock: 3 },
    ],
    ['sku'],
  );
  await products.softDelete({ sku: 'old' });
  expect(await products.existsBy({ sku: 'old' })).toBe(false);
  expect((await products.delete({ sku: 'old' })).affected).toBe(1);

  await source.transaction(async (manager) => {
    const mug = await lock(manager, 'mug');
    mug.stock += 10;
    await manager.save(Product, mug);
    const undone = manager.transaction(async (inner) => {
      await inner.save(Product, { sku: 'ghost' });
      throw CHANGE_OF_MIND;
    });
    await expect(undone).rejects.toBe(CHANGE_OF_MIND);
    await manager.transaction((inner) => inner.save(Product, { sku: 'nib', stock: 7 }));
  });
  const runner = source.createQueryRunner();
  await runner.startTransaction();
  await runner.manager.createQueryBuilder().update(Product).set({ stock: 0 }).execute();
  await runner.rollbackTransaction();
  await runner.release();
}

testOrm(
  f,
  'TypeORM',
  async ({ pool, url, connections }) => {
    const source = await new DataSource({
      type: 'mysql',
      url,
      driver: createDriver(pool),
      poolSize: connections,
      entities: [Product, Review],
      synchronize: true,
    }).initialize();
    return {
      story: () => story(source),
      add: (sku) => source.manager.insert(Product, { sku }),
      transaction: (work) =>
        source.transaction((manager) => work((sku) => manager.save(Product, { sku }))),
      lock: (sku) => source.transaction(async (manager) => (await lock(manager, sku)).stock),
      unwrap: (error) => error.driverError,
      close: () => source.destroy(),
    };
  },
  { ownPool: true },
);

test('TypeORM with replication is refused, since its replicas would bypass the driver', async () => {
  const server = { url: f.db.url };
  const replication = { master: server, slaves: [server] };
  const source = new DataSource({ type: 'mysql', driver: createDriver(f.pool), replication });
  await expect(source.initialize()).rejects.toThrow(/Turn replication off/);
});
