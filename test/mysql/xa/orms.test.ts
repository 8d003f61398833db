import { sql as drizzleSql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/mysql2';
import knex from 'knex';
import { Kysely, MysqlDialect, sql as kyselySql } from 'kysely';
import type { Pool } from 'mysql2/promise';
import { Sequelize } from 'sequelize';
import { DataSource } from 'typeorm';
import { expect, onTestFinished, test } from 'vitest';
import { createDriver } from '../../../src/mysql/index.js';
import { sharedBank } from '../mixed/setting.js';
import { take, xaPoolOf } from './support.js';

const bank = sharedBank();

type Run = (sql: string) => PromiseLike<unknown>;
interface Orm {
  run: Run;
  transaction(work: (run: Run) => Promise<unknown>): PromiseLike<unknown>;
}

const ORMS: Record<string, (pool: Pool) => Orm | Promise<Orm>> = {
  Knex(pool) {
    const db = knex({ client: 'mysql2', connectionPool: pool.pool });
    return {
      run: (sql) => db.raw(sql),
      transaction: (work) =>
        db.transaction((trx) => work((sql) => trx.raw(sql)), { isolationLevel: 'read committed' }),
    };
  },
  Kysely(pool) {
    const db = new Kysely({ dialect: new MysqlDialect({ pool: pool.pool }) });
    return {
      run: (sql) => kyselySql.raw(sql).execute(db),
      transaction: (work) =>
        db.transaction().execute((trx) => work((sql) => kyselySql.raw(sql).execute(trx))),
    };
  },
  Drizzle(pool) {
    const db = drizzle(pool);
    return {
      run: (sql) => db.execute(drizzleSql.raw(sql)),
      transaction: (work) =>
        db.transaction((trx) => work((sql) => trx.execute(drizzleSql.raw(sql)))),
    };
  },
  Sequelize(pool) {
    const db = new Sequelize(bank.gate.url, { dialectModule: createDriver(pool), logging: false });
    onTestFinished(() => db.close());
    return {
      run: (sql) => db.query(sql),
      transaction: (work) =>
        db.transaction((transaction) => work((sql) => db.query(sql, { transaction }))),
    };
  },
  async TypeORM(pool) {
    const driver = createDriver(pool);
    const db = await new DataSource({ type: 'mysql', url: bank.gate.url, driver }).initialize();
    onTestFinished(() => db.destroy());
    return {
      run: (sql) => db.query(sql),
      transaction: (work) => db.transaction((manager) => work((sql) => manager.query(sql))),
    };
  },
};

test.for(Object.keys(ORMS))("%s's transactions follow the global one", async (name) => {
  const orm = await ORMS[name]!(await xaPoolOf(bank, { connectionLimit: 4 }));
  const changeOfMind = new Error('no');
  const work = (id: number) => async () => {
    await orm.transaction((run) => run(take(1, id)).then(() => orm.run(take(2, id))) as never);
    const undone = orm.transaction(async (run) => {
      await run(take(50, id));
      throw changeOfMind;
    });
    await expect(undone).rejects.toBe(changeOfMind);
    await orm.run(take(4, id));
  };

  const [kept, dropped] = await Promise.all([bank.within(work(1)), bank.within(work(2))]);
  expect([await bank.account(1), await bank.account(2)].flat()).toEqual([100, 0, 100, 0]);
  await Promise.all([kept.commit({ waitMs: 30_000 }), dropped.rollback({ waitMs: 30_000 })]);
  await orm.transaction(async (run) => run(take(8)));
  expect([await bank.account(1), await bank.account(2)].flat()).toEqual([85, 0, 100, 0]);
});
