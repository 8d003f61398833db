import { once } from 'node:events';
import { promisify } from 'node:util';
import knex from 'knex';
import type { Connection } from 'mysql2';
import { createPool } from 'mysql2/promise';
import { beforeEach, describe, expect, test } from 'vitest';
import { createDriver } from '../../../src/mysql/index.js';
import { failsWith, Fixture } from '../at/fixture.js';
import { type Mode, poolOf } from './contract.js';

const f = new Fixture();
const INSERT = 'INSERT INTO note () VALUES ()';

beforeEach(() => f.sql('CREATE TABLE note (id BIGINT AUTO_INCREMENT PRIMARY KEY)'));

function closing(connection: Connection) {
  f.defer(() => connection.promise().end());
  return connection;
}

describe.for<Mode>(['AT', 'XA'])('a driver over %s', (mode) => {
  test("a new connection calls back in its caller's transaction, and then forgets it", async () => {
    const driver = createDriver(await poolOf(f, mode));
    let connection!: Connection;
    await f.undoes(async () => {
      connection = closing(driver.createConnection(f.db.url));
      const insert = promisify((done) => connection.query(INSERT, done));
      await Promise.all([
        new Promise((resolve) => connection.once('connect', () => resolve(insert()))),
        new Promise((resolve) => connection.connect(() => resolve(insert()))),
      ]);
    });
    const xid = await new Promise((resolve) => connection.query(INSERT, () => resolve(f.tc.xid)));
    expect(xid).toBeUndefined();
    expect(await f.db.rows('SELECT COUNT(*) FROM note')).toEqual([[1]]);
  });

  test('each connection and pool keeps its own options in a transaction', async () => {
    const driver = createDriver(await poolOf(f, mode));
    const strings = { uri: f.db.url, supportBigNumbers: true, bigNumberStrings: true };
    const pool = driver.createPool(strings).promise();
    f.defer(() => pool.end());
    const users = [f.db.url, strings].map((options) =>
      closing(driver.createConnection(options)).promise(),
    );
    await f.sql(INSERT);
    const ids = await f.tc.transaction(() =>
      Promise.all([...users, pool].map(async (db) => (await db.query('SELECT id FROM note'))[0])),
    );
    expect(ids).toEqual([[{ id: 1 }], [{ id: '1' }], [{ id: '1' }]]);
  });

  test('phase two goes on after the ORM has closed its pool', async () => {
    const pool = createDriver(await poolOf(f, mode))
      .createPool(f.db.url)
      .promise();
    const tx = await f.hold(() => pool.query(INSERT));
    await pool.end();
    expect(await tx.rollback()).toBe('rolled-back');
    expect(await f.db.rows('SELECT id FROM note')).toEqual([]);
  });

  test('the password that Knex hides reaches the server', async () => {
    const url = Object.assign(new URL(f.db.url), { username: f.db.name, password: 'secret' });
    // MySQL 8 takes a password without TLS only if the client may ask for the server's key.
    url.search = 'allowPublicKeyRetrieval=true';
    await f.sql(`CREATE USER ${f.db.name} IDENTIFIED BY 'secret';
                 GRANT ALL ON ${f.db.name}.* TO ${f.db.name}`);
    f.defer(() => f.sql(`DROP USER ${f.db.name}`));
    const db = knex({ client: 'mysql2', connection: url.href });
    db.client.driver = createDriver(await poolOf(f, mode));
    f.defer(() => db.destroy());
    await f.undoes(() => db.raw(INSERT));
  });
});

test("'connection' listeners set up the connections of XA branches", async () => {
  const parent = await poolOf(f, 'XA');
  const driver = createDriver(parent);
  const pool = driver.createPool(f.db.url);
  f.defer(() => pool.promise().end());
  parent.pool.on('connection', (connection) => connection.query("SET @owner = 'parent'"));
  pool.on('connection', (connection) => connection.query("SET @owner = 'pool'"));
  const users = [closing(driver.createConnection(f.db.url)).promise(), pool.promise()];
  const owners = await f.tc.transaction(() =>
    Promise.all(users.map(async (db) => (await db.query('SELECT @owner AS name'))[0])),
  );
  expect(owners).toEqual([[{ name: 'parent' }], [{ name: 'pool' }]]);
});

test("a driver refuses any database but its pool's", async () => {
  const driver = createDriver(f.pool);
  const other = await f.database();
  const refusal = expect.objectContaining(
    failsWith('INVALID_ARGUMENT', new RegExp(`${f.db.name}, but .*${other.name}`)),
  );
  expect(() => driver.createConnection(other.url)).toThrow(refusal);
  expect(() => driver.createPool({ uri: f.db.url, database: other.name })).toThrow(refusal);
});

test('a driver opens nothing once its pool has ended', async () => {
  const driver = createDriver(f.pool);
  await once(closing(driver.createConnection(f.db.url)), 'connect');
  await f.pool.end();
  expect(() => driver.createConnection(f.db.url)).toThrow(/pool has ended/);
});

test('a driver is made only from an AT or XA pool', () => {
  const plain = createPool(f.db.url);
  f.defer(() => plain.end());
  for (const given of [plain, Promise.resolve(f.pool), f.tc, undefined]) {
    expect(() => createDriver(given as never)).toThrow(/createAtPool\(\) or createXaPool\(\)/);
  }
});
