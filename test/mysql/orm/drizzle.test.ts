import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eq, inArray, sql, TransactionRollbackError } from 'drizzle-orm';
import { int, mysqlTable, varchar } from 'drizzle-orm/mysql-core';
import { drizzle, type MySql2Database } from 'drizzle-orm/mysql2';
import { migrate } from 'drizzle-orm/mysql2/migrator';
import { expect } from 'vitest';
import { scratchFolder } from '../../support/cli.js';
import { Fixture } from '../at/fixture.js';
import { CHANGE_OF_MIND, testOrm } from './contract.js';

const product = mysqlTable('product', {
  id: int().primaryKey().autoincrement(),
  sku: varchar({ length: 20 }).notNull().unique(),
  stock: int().notNull().default(0),
});

const MIGRATION = `
  CREATE TABLE product (id int AUTO_INCREMENT PRIMARY KEY, sku varchar(20) NOT NULL UNIQUE,
                        stock int NOT NULL DEFAULT 0);
  --> statement-breakpoint
  CREATE TABLE review (id int AUTO_INCREMENT PRIMARY KEY, productId int,
                       FOREIGN KEY (productId) REFERENCES product (id) ON DELETE cascade);`;

/** A folder as drizzle-kit lays it out. */
function writeMigrations() {
  const folder = scratchFolder();
  const entries = [{ idx: 0, when: 1, tag: '0000_shop', breakpoints: true }];
  mkdirSync(join(folder, 'meta'));
  writeFileSync(join(folder, 'meta', '_journal.json'), JSON.stringify({ entries }));
  writeFileSync(join(folder, '0000_shop.sql'), MIGRATION);
  return folder;
}

async function story(db: MySql2Database<{ product: typeof product }>) {
  const [{ insertId }] = await db.insert(product).values({ sku: 'pen', stock: 10 });
  const pen = await db.query.product.findFirst({ where: eq(product.id, insertId) });
  expect(pen).toEqual({ id: insertId, sku: 'pen', stock: 10 });
  const ids = await db
    .insert(product)
    .values([{ sku: 'ink', stock: 20 }, { sku: 'pad' }])
    .$returningId();
  const added = inArray(product.sku, ['ink', 'pad']);
  expect(
    await db.select({ id: product.id }).from(product).where(added).orderBy(product.id),
  ).toEqual(ids);
  const [updated] = await db.update(product).set({ stock: 30 }).where(eq(product.sku, 'pad'));
  expect(updated.affectedRows).toBe(1);
  const restock = db
    .update(product)
    .set({ stock: sql`${product.stock} + 1` })
    .where(eq(product.sku, sql.placeholder('sku')))
    .prepare();
  await restock.execute({ sku: 'mug' });
  await db
    .insert(product)
    .values([
      { sku: 'pen', stock: 11 },
      { sku: 'cap', stock: 3 },
    ])
    .onDuplicateKeyUpdate({ set: { stock: sql`values(${product.stock})` } });
  await db.delete(product).where(eq(product.sku, 'old'));

  await db.transaction(async (tx) => {
    const [mug] = await tx.select().from(product).where(eq(product.sku, 'mug')).for('update');
    await tx
      .update(product)
      .set({ stock: mug!.stock + 10 })
      .where(eq(product.id, mug!.id));
    const undone = tx.transaction(async (inner) => {
      await inner.insert(product).values({ sku: 'ghost' });
      inner.rollback();
    });
    await expect(undone).rejects.toBeInstanceOf(TransactionRollbackError);
    await tx.transaction((inner) => inner.insert(product).values({ sku: 'nib', stock: 7 }));
  });
  const undone = db.transaction(async (tx) => {
    await tx.update(product).set({ stock: 0 });
    throw CHANGE_OF_MIND;
  });
  await expect(undone).rejects.toBe(CHANGE_OF_MIND);

  const streamed = [];
  const firstTwo = db.select().from(product).orderBy(product.sku).limit(2);
  for await (const { sku } of firstTwo.iterator()) streamed.push(sku);
  expect(streamed).toEqual(['cap', 'ink']);
}

testOrm(new Fixture(), 'Drizzle', async ({ pool }) => {
  const db = drizzle(pool, { schema: { product }, mode: 'default' });
  await migrate(db, { migrationsFolder: writeMigrations() });
  return {
    story: () => story(db),
    add: (sku) => db.insert(product).values({ sku }),
    transaction: (work) =>
      db.transaction((tx) => work((sku) => tx.insert(product).values({ sku }))),
    lock: (sku) =>
      db.transaction(async (tx) => {
        const [row] = await tx.select().from(product).where(eq(product.sku, sku)).for('update');
        return row!.stock;
      }),
    unwrap: (error) => error.cause,
    close: () => pool.end(),
  };
});
