import { createConnection } from 'mysql2/promise';
import { describe, expect, test } from 'vitest';
import { startDatabaseServer } from '../../support/database/server.js';
import { eventually } from '../../support/eventually.js';
import { dump, failsWith, Fixture } from './fixture.js';
import { watchedPool } from './watched-pool.js';

const at = new Fixture();

const T = 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 1), (2, 1);';
const SET_TO_2 = 'UPDATE t SET v = 2 WHERE id = 1';
const holding = (statement: string, pool = at.pool) => at.hold(() => pool.query(statement));

describe('lock keys', () => {
  test('A02: key values that hold separators are neither split nor merged', async () => {
    await at.sql(`CREATE TABLE t (a VARCHAR(9), b VARCHAR(9), v INT, PRIMARY KEY (a, b));
      INSERT INTO t VALUES ('x_y', 'z', 0), ('x', 'y_z', 0), ('p,q;r:s', '', 0)`);
    const impatient = await at.atPool({}, { lockWaitMs: 0 });
    for (const a of ['x_y', 'x', 'p,q;r:s']) {
      const update = `UPDATE t SET v = v + 1 WHERE a = '${a}'`;
      await holding(update, impatient);
      expect(await at.conflicts(update)).toBe(true);
    }
  });

  test('A03: a binary key is locked by its bytes', async () => {
    await at.sql(`CREATE TABLE t (id BINARY(16) PRIMARY KEY, v INT);
      INSERT INTO t VALUES (UNHEX(REPEAT('ff00', 8)), 0), (UNHEX(REPEAT('fe00', 8)), 0)`);
    const before = await dump(at.db);
    const update = (hex: string) => `UPDATE t SET v = v + 1 WHERE id = UNHEX(REPEAT('${hex}', 8))`;
    const first = await holding(update('ff00'));
    expect(await at.conflicts(update('ff00'))).toBe(true);
    expect(await at.conflicts(update('fe00'))).toBe(false);
    expect(await first.rollback()).toBe('rolled-back');
    expect(await dump(at.db)).toEqual(before);
  });

  test('A04: where table names ignore case, their spellings share one lock', async () => {
    const server = await startDatabaseServer(['--lower-case-table-names=1']);
    at.defer(() => server.stop());
    const db = await at.database({ serverUrl: server.url });
    await db.plain.query(T);
    const pool = await at.atPool({ uri: db.url });
    await at.undoes(async () => {
      await pool.query(SET_TO_2);
      await pool.query('UPDATE T SET v = 3 WHERE id = 1');
      const other = `UPDATE ${db.name.toUpperCase()}.T SET v = 4 WHERE id = 1`;
      expect(await at.tc.outside(() => at.conflicts(other, { uri: db.url }))).toBe(true);
    }, db);
  });

  test('A04: names that differ in case are two tables exactly when the server says so', async () => {
    await at.sql(`${T} CREATE TABLE IF NOT EXISTS T LIKE t; INSERT IGNORE INTO T VALUES (1, 1)`);
    const [[foldsCase]] = (await at.db.rows('SELECT @@lower_case_table_names')) as [[number]];
    await holding(SET_TO_2);
    expect(await at.conflicts('UPDATE T SET v = 3 WHERE id = 1')).toBe(foldsCase !== 0);
  });

  test('A06: long names and keys are never cut short', async () => {
    const [table, start] = ['t'.repeat(64), 'k'.repeat(254)];
    await at.sql(`CREATE TABLE ${table} (id VARCHAR(255) PRIMARY KEY, v INT);
      INSERT INTO ${table} VALUES ('${start}a', 0), ('${start}b', 0)`);
    const update = (last: string) => `UPDATE ${table} SET v = v + 1 WHERE id = '${start}${last}'`;
    await at.undoes(async () => {
      await at.pool.query(update('a'));
      expect(await at.tc.outside(() => at.conflicts(update('a')))).toBe(true);
      expect(await at.tc.outside(() => at.conflicts(update('b')))).toBe(false);
    });
  });

  test('keys that the collation counts as equal are one lock', async () => {
    await at.sql(`CREATE TABLE t (id VARCHAR(20) COLLATE utf8mb4_unicode_ci PRIMARY KEY);
      CREATE TABLE b (id VARCHAR(20) COLLATE utf8mb4_bin PRIMARY KEY);
      INSERT INTO t VALUES ('Straße'); INSERT INTO b VALUES ('a')`);
    await holding('DELETE t, b FROM t JOIN b');
    expect(await at.conflicts("INSERT INTO t VALUES ('STRASSE\u00a0 ')")).toBe(true);
    expect(await at.conflicts("INSERT INTO t VALUES ('Strase')")).toBe(false);
    expect(await at.conflicts("INSERT INTO b VALUES ('a ')")).toBe(true);
    expect(await at.conflicts("INSERT INTO b VALUES ('A')")).toBe(false);
  });

  test('a unique value that a transaction frees cannot be taken by another', async () => {
    await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE, s VARCHAR(9), UNIQUE (s(2)));
      INSERT INTO t VALUES (1, 7, 'abc'), (2, 8, NULL), (3, NULL, NULL)`);
    await holding('DELETE FROM t WHERE id = 1');
    await holding('UPDATE t SET u = NULL WHERE id = 2');
    expect(await at.conflicts('INSERT INTO t VALUES (4, 7, NULL)')).toBe(true);
    expect(await at.conflicts("INSERT INTO t VALUES (4, NULL, 'ABz')")).toBe(true);
    expect(await at.conflicts('UPDATE t SET u = 8 WHERE id = 3')).toBe(true);
    expect(await at.conflicts('INSERT INTO t VALUES (4, NULL, NULL)')).toBe(false);
  });

  test('a write that changes nothing still waits for the row', async () => {
    await at.sql(T);
    await holding(SET_TO_2);
    expect(await at.conflicts(SET_TO_2)).toBe(true);
  });

  test('locks do not depend on how the host is spelled, or on whose pool writes', async () => {
    await at.sql(T);
    await holding(SET_TO_2);
    const url = new URL(at.db.url);
    url.hostname = url.hostname === '127.0.0.1' ? '127.1' : url.hostname.toUpperCase();
    expect(await at.conflicts(SET_TO_2, { uri: url.href })).toBe(true);
    const { url: uri } = await at.database();
    expect(await at.conflicts(`UPDATE ${at.db.name}.t SET v = 3 WHERE id = 1`, { uri })).toBe(true);
  });

  test("integer keys are spelled as Seata's clients spell them, in the chosen scope", async () => {
    await at.sql(T);
    await holding(SET_TO_2);
    await holding(
      'DELETE FROM t WHERE id = 2',
      await at.atPool({}, { lockScope: at.db.name + '-7' }),
    );
    const probe = await at.tc.resource('probe', { commit() {}, rollback() {} });
    at.defer(() => probe.close());
    const check = (scope: string, key: string) =>
      probe.checkLocks(undefined, { locks: [{ scope, keys: [key] }] });
    await expect(check(at.db.name, 't:1')).rejects.toMatchObject(failsWith('LOCK_CONFLICT'));
    await expect(check(at.db.name + '-7', 't:2')).rejects.toMatchObject(failsWith('LOCK_CONFLICT'));
    await check(at.db.name, 't:2');
  });
});

describe('waiting', () => {
  test('an autocommit statement queues with no connection, and runs again after a rollback', async () => {
    await at.sql(T);
    const { tc, pool, queued } = await watchedPool(at, { pool: { connectionLimit: 1 } });
    const first = await holding('UPDATE t SET v = 100 WHERE id = 1');
    const second = tc.transaction(() => pool.execute('UPDATE t SET v = v + ? WHERE id = 1', [10]));
    await queued();
    expect((await pool.query('SELECT v FROM t WHERE id = 1'))[0]).toEqual([{ v: 100 }]);
    expect(await first.rollback()).toBe('rolled-back');
    await second;
    expect(await at.db.rows('SELECT v FROM t WHERE id = 1')).toEqual([[11]]);
  });

  test('a statement that is run again starts from the same session values', async () => {
    await at.sql(`CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, u INT UNIQUE, p INT, n INT);
      INSERT INTO t (u) VALUES (7)`);
    const { tc, pool, queued } = await watchedPool(at);
    const connection = await at.connection(pool);
    await connection.query('SET @n = LAST_INSERT_ID(41)');
    const first = await holding('DELETE FROM t');
    const insert = 'INSERT INTO t (u, p, n) VALUES (7, LAST_INSERT_ID(), @n := @n + 1)';
    const second = tc.transaction(() => connection.query(insert));
    await queued();
    await first.commit();
    await second;
    expect(await at.db.rows('SELECT p, n FROM t')).toEqual([[41, 42]]);
  });

  test('a wait ends with LOCK_CONFLICT at its limit, and a cycle with DEADLOCK', async () => {
    await at.sql(T);
    const { tc, pool, queued } = await watchedPool(at);
    const [one, two] = [await holding(SET_TO_2), await holding('UPDATE t SET v = 2 WHERE id = 2')];
    const hasty = await at.atPool({}, { lockWaitMs: 50 });
    await expect(at.tc.transaction(() => hasty.query(SET_TO_2))).rejects.toMatchObject(
      failsWith('LOCK_CONFLICT'),
    );

    const crossing = (xid: string, id: number) =>
      tc.join(xid, () => pool.query('DELETE FROM t WHERE id = ?', [id])).catch((error) => error);
    const first = crossing(one.xid, 2);
    await queued();
    expect(await crossing(two.xid, 1)).toMatchObject(failsWith('DEADLOCK'));
    await two.rollback();
    expect(await first).toMatchObject([{ affectedRows: 1 }, undefined]);
  });

  test('under contention, a row ends at the sum of exactly the committed changes', async () => {
    await at.sql(T);
    const pool = await at.atPool({ connectionLimit: 3 }, { lockWaitMs: 50_000 });
    const add = () => pool.query('UPDATE t SET v = v + 1 WHERE id = 1');
    const twice = () => Promise.all([add(), add()]);
    const outcomes = await Promise.all(
      Array.from({ length: 20 }, (_, n) =>
        n % 2 ? at.rollBack(twice) : at.tc.transaction(twice).then(() => 'committed'),
      ),
    );
    expect(new Set(outcomes)).toEqual(new Set(['committed', 'rolled-back']));
    expect(await at.db.rows('SELECT v FROM t WHERE id = 1')).toEqual([[21]]);
  });
});

describe('a foreign key takes no global lock on the parent', () => {
  const FAMILY = `${T} CREATE TABLE c (id INT PRIMARY KEY, t INT, FOREIGN KEY (t) REFERENCES t (id));
    INSERT INTO c VALUES (1, 1)`;

  test('so children are added side by side, and are undone whatever becomes of it', async () => {
    await at.sql(FAMILY);
    const parent = await holding(SET_TO_2);
    const child = await holding('INSERT INTO c VALUES (2, 1)');
    expect(await at.conflicts('INSERT INTO c VALUES (3, 1)')).toBe(false);
    expect(await parent.rollback()).toBe('rolled-back');
    expect(await child.rollback()).toBe('rolled-back');
  });

  test("so a child stops the undo of its parent's insert, unless a locking read comes first", async () => {
    await at.sql(FAMILY);
    const parent = await holding('INSERT INTO t VALUES (3, 0)');
    expect(await at.conflicts('SELECT 1 FROM t WHERE id = 3 LOCK IN SHARE MODE')).toBe(true);
    const child = await holding('INSERT INTO c VALUES (2, 3)');
    expect(await parent.rollback()).toBe('needs-attention');
    expect(await child.rollback()).toBe('rolled-back');
  });

  test('so the parent of a deleted child can go, unless it is written too', async () => {
    await at.sql(FAMILY);
    const child = await holding('DELETE FROM c');
    expect(await at.conflicts('DELETE FROM t WHERE id = 1')).toBe(false);
    await at.tc.join(child.xid, () => at.pool.query('UPDATE t SET id = id WHERE id = 1'));
    expect(await at.conflicts('DELETE FROM t WHERE id = 1')).toBe(true);
  });
});

describe('a row that is committed just after the image is read', () => {
  /** Stops the image at row 5, commits row 2 behind it, and lets it go on. */
  async function expectUndoneWithLateRow(statement: string): Promise<void> {
    await at.sql('CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 9), (5, 9)');
    const connection = await at.connection();
    await connection.query('SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED');
    const blocker = await createConnection(at.db.url);
    at.defer(() => blocker.end());
    await blocker.query('BEGIN');
    await blocker.query('SELECT * FROM t WHERE id = 5 FOR UPDATE');

    const outcome = at.rollBack(async () => {
      await connection.query(statement);
      expect(
        await at.tc.outside(() =>
          at.conflicts('INSERT INTO t VALUES (2, 0) ON DUPLICATE KEY UPDATE v = 0'),
        ),
      ).toBe(true);
    });
    const waits = `SELECT 1 FROM information_schema.innodb_trx
      WHERE trx_mysql_thread_id = ${connection.threadId} AND trx_state = 'LOCK WAIT'`;
    // The server refreshes that table only after it has gone unread for 100 ms.
    await eventually(async () => (await at.db.rows(waits)).length > 0, { intervalMs: 150 });
    await at.sql('INSERT INTO t VALUES (2, 9)');
    await blocker.commit();
    expect(await outcome).toBe('rolled-back');
    expect(await at.db.rows('SELECT * FROM t')).toEqual([
      [1, 9],
      [2, 9],
      [5, 9],
    ]);
  }

  test.each([
    'UPDATE t SET v = v + 1 WHERE v > 5',
    'DELETE FROM t WHERE v > 5',
    'INSERT IGNORE INTO t VALUES (2, 0), (5, 0)',
    'INSERT INTO t VALUES (2, 9), (5, 0) ON DUPLICATE KEY UPDATE v = VALUES(v)',
    'REPLACE INTO t VALUES (2, 9), (5, 0)',
  ])('A17: it gets an image and a lock under READ COMMITTED: %s', expectUndoneWithLateRow);
});
