import { DataTypes, type Options, QueryTypes, Sequelize, Transaction } from 'sequelize';
import { describe, expect, test } from 'vitest';
import { createDriver } from '../../../src/mysql/index.js';
import { Fixture } from '../at/fixture.js';
import { CHANGE_OF_MIND, type Mode, poolOf, testOrm } from './contract.js';

const f = new Fixture();

function define(sequelize: Sequelize) {
  const Product = sequelize.define(
    'product',
    {
      sku: { type: DataTypes.STRING(20), allowNull: false, unique: true },
      stock: { type: DataTypes.INTEGER, allowNull: false, defaultValue: 0 },
      // These may be NULL, so that plain SQL can seed the table.
      createdAt: DataTypes.DATE,
      updatedAt: DataTypes.DATE,
    },
    { freezeTableName: true, paranoid: true },
  );
  const Review = sequelize.define('review', {}, { freezeTableName: true, timestamps: false });
  Product.hasMany(Review, { onDelete: 'CASCADE' });
  return { sequelize, Product, Review };
}

function open(pool, options: Options = {}) {
  const dialectModule = createDriver(pool);
  const sequelize = new Sequelize(f.db.url, { dialectModule, logging: false, ...options });
  f.defer(() => sequelize.close());
  return define(sequelize);
}

async function story({ sequelize, Product, Review }: ReturnType<typeof define>) {
  const pen = await Product.create({ sku: 'pen', stock: 10, reviews: [{}] }, { include: Review });
  expect(await Product.findByPk(pen.get('id') as number)).toMatchObject({ sku: 'pen' });
  expect(await Review.destroy({ where: { productId: pen.get('id') } })).toBe(1);
  const added = await Product.bulkCreate([{ sku: 'ink', stock: 19 }, { sku: 'pad' }]);
  for (const row of added) await row.reload();
  expect(added).toMatchObject([{ sku: 'ink' }, { sku: 'pad' }]);
  expect(await Product.update({ stock: 30 }, { where: { sku: 'pad' } })).toEqual([1]);
  await Product.increment('stock', { where: { sku: 'mug' } });
  expect((await Product.upsert({ sku: 'pen', stock: 11 }))[1]).toBe(false);
  await Product.bulkCreate([{ sku: 'ink', stock: 20 }], { updateOnDuplicate: ['stock'] });
  const [, created] = await Product.findOrCreate({ where: { sku: 'cap' }, defaults: { stock: 3 } });
  expect(created).toBe(true);
  await expect(Product.create({ sku: 'cap' })).rejects.toMatchObject({
    name: 'SequelizeUniqueConstraintError',
    fields: { sku: 'cap' },
  });
  expect(await Product.destroy({ where: { sku: 'old' } })).toBe(1);
  expect(await Product.destroy({ where: { sku: 'old' }, force: true })).toBe(1);

  await sequelize.transaction(async (transaction) => {
    const lock = { transaction, lock: true, include: Review };
    const mug = await Product.findOne({ where: { sku: 'mug' }, ...lock });
    await mug!.update({ stock: Number(mug!.get('stock')) + 10 }, { transaction });
    const undone = sequelize.transaction({ transaction }, async (inner) => {
      await Product.create({ sku: 'ghost' }, { transaction: inner });
      throw CHANGE_OF_MIND;
    });
    await expect(undone).rejects.toBe(CHANGE_OF_MIND);
    await sequelize.transaction({ transaction }, (inner) =>
      Product.create({ sku: 'nib', stock: 7 }, { transaction: inner }),
    );
  });
  const transaction = await sequelize.transaction();
  await Product.update({ stock: 0 }, { where: {}, transaction });
  await transaction.rollback();
}

testOrm(
  f,
  'Sequelize',
  async ({ pool, connections }) => {
    // Connections are replaced all the time, each in the context of whoever released the last.
    const models = open(pool, { pool: { max: connections, maxUses: 10 } });
    const { sequelize, Product } = models;
    await sequelize.sync();
    return {
      story: () => story(models),
      add: (sku) => Product.create({ sku }),
      transaction: (work) =>
        sequelize.transaction((transaction) =>
          work((sku) => Product.create({ sku }, { transaction })),
        ),
      lock: (sku) =>
        sequelize.transaction(async (transaction) => {
          const row = await Product.findOne({ where: { sku }, transaction, lock: true });
          return row!.get('stock') as number;
        }),
      unwrap: (error) => error.original,
      close: () => undefined,
    };
  },
  { ownPool: true },
);

describe.for<Mode>(['AT', 'XA'])('Sequelize over %s', (mode) => {
  test('its options hold in a transaction that opens its first connection', async () => {
    const { sequelize } = open(await poolOf(f, mode), { timezone: '+05:30' });
    const read = () =>
      sequelize.query(
        "SELECT @@time_zone AS zone, CAST('2024-01-01 05:30:00' AS DATETIME) AS moment",
        { type: QueryTypes.SELECT },
      );
    const expected = [{ zone: '+05:30', moment: new Date('2024-01-01T00:00:00Z') }];
    expect(await f.tc.transaction(read)).toEqual(expected);
    expect(await read()).toEqual(expected);
  });

  test('a transaction with an isolation level is undone', async () => {
    const { sequelize, Product } = open(await poolOf(f, mode));
    await sequelize.sync();
    const isolationLevel = Transaction.ISOLATION_LEVELS.READ_COMMITTED;
    await f.undoes(() =>
      sequelize.transaction({ isolationLevel }, async (transaction) => {
        await Product.create({ sku: 'pen' }, { transaction });
        expect(await Product.count({ transaction })).toBe(1);
      }),
    );
  });
});

test('a locking read with a limit and an include meets global locks without its subquery', async () => {
  const { sequelize, Product, Review } = open(await poolOf(f, 'AT', 1, 0));
  await sequelize.sync();
  const writer = await f.hold(() => Product.create({ sku: 'pen' }));
  const lock = (subQuery?: false) =>
    f.tc.transaction(() =>
      sequelize.transaction((transaction) =>
        Product.findAll({ include: Review, limit: 1, lock: true, transaction, subQuery }),
      ),
    );
  // FOR UPDATE does not reach into the subquery that Sequelize reads the products in.
  expect(await lock()).toMatchObject([{ sku: 'pen' }]);
  await expect(lock(false)).rejects.toMatchObject({ original: { code: 'LOCK_CONFLICT' } });
  expect(await writer.rollback()).toBe('rolled-back');
});

test('more XA branches than the pool allows are refused, and do not wait for ever', async () => {
  const { sequelize, Product } = open(await poolOf(f, 'XA', 1), { pool: { max: 1 } });
  await sequelize.sync();
  await f.tc.transaction(async () => {
    await Product.create({ sku: 'pen' });
    const second = f.tc.outside(() => f.tc.transaction(() => Product.create({ sku: 'ink' })));
    await expect(second).rejects.toMatchObject({ original: { code: 'LIMIT_EXCEEDED' } });
    await Product.create({ sku: 'pad' });
  });
  expect(await f.db.rows('SELECT sku FROM product ORDER BY sku')).toEqual([['pad'], ['pen']]);
});
