import { describe, expect, test, vi } from 'vitest';
import { Link } from '../../../src/mysql/driver/link.js';
import { respectGlobalLocks } from '../../../src/mysql/index.js';
import { failsWith, Fixture, isMariadb } from './fixture.js';
import { expectExact } from './oracle.js';
import { watchedPool } from './watched-pool.js';

const at = new Fixture();

const T = 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 1), (2, 1);';
const SET_TO_2 = 'UPDATE t SET v = 2 WHERE id = 1';
const holding = (statement: string, pool = at.pool) => at.hold(() => pool.query(statement));

describe('read isolation', () => {
  test.each([
    ['by itself', 'DO 0', 'SELECT v FROM t WHERE id = 1 FOR UPDATE'],
    ['in a local transaction', 'BEGIN', 'SELECT v FROM t WHERE id = 1 FOR UPDATE'],
    [
      'in share mode',
      'BEGIN',
      'SELECT a.v FROM t a JOIN t b ON b.id = a.id + 1 LOCK IN SHARE MODE',
    ],
    ['of a total', 'BEGIN', 'SELECT MAX(v) AS v FROM t LIMIT 1 FOR UPDATE'],
    ['with a LIMIT', 'BEGIN', 'SELECT v AS v FROM t ORDER BY 1 DESC, id LIMIT 1 FOR UPDATE'],
  ])(
    'A32: a locking read %s waits out a rollback and gets the old value',
    async (_, start, select) => {
      await at.sql(T);
      const { tc, pool, queued } = await watchedPool(at);
      const connection = await at.connection(pool);
      const writer = await holding(SET_TO_2);
      const reader = tc.transaction(async () => {
        await connection.query(start);
        const [rows] = await connection.query(select);
        await connection.commit();
        return rows;
      });
      await queued();
      expect(await writer.rollback()).toBe('rolled-back');
      expect(await reader).toEqual([{ v: 1 }]);
    },
  );

  test('a plain read sees a global transaction in progress, and a locking one passes other rows', async () => {
    await at.sql(T);
    await holding(SET_TO_2);
    const [rows] = await at.tc.transaction(() => at.pool.query('SELECT v FROM t WHERE id = 1'));
    expect(rows).toEqual([{ v: 2 }]);
    expect(await at.conflicts('SELECT * FROM t ORDER BY id DESC LIMIT 1 FOR UPDATE')).toBe(false);
    expect(await at.conflicts('SELECT v INTO @v FROM t WHERE id = 1 FOR UPDATE')).toBe(true);
  });

  test('a locking read after a write gives way to a rollback at once', async () => {
    await at.sql(T);
    const { tc, pool, queued } = await watchedPool(at, { at: { transactionLockWaitMs: 30_000 } });
    const connection = await at.connection(pool);
    const writer = await holding(SET_TO_2);
    const reader = tc
      .transaction(async () => {
        await connection.beginTransaction();
        await connection.query('DELETE FROM t WHERE id = 2');
        await connection.query('SELECT v FROM t WHERE id = 1 FOR UPDATE');
      })
      .catch((error) => error);
    await queued();
    expect(await writer.rollback()).toBe('rolled-back');
    expect(await reader).toMatchObject(failsWith('LOCK_CONFLICT'));
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[1], [1]]);
  });

  test('respectGlobalLocks makes a purely local write wait, with no branch', async () => {
    await at.sql(T);
    const { pool, queued } = await watchedPool(at);
    const writer = await holding(SET_TO_2);
    const local = respectGlobalLocks(() => pool.query('UPDATE t SET v = v + 10 WHERE id = 1'));
    await queued();
    expect(await writer.rollback()).toBe('rolled-back');
    await local;
    expect(await at.db.rows('SELECT v FROM t WHERE id = 1')).toEqual([[11]]);
    expect(await at.db.rows('SELECT xid FROM undo_log WHERE log_status < 2')).toEqual([]);
  });

  test('our own queries do not start the snapshot of a local transaction', async () => {
    await at.sql(`${T} CREATE TABLE other (id INT PRIMARY KEY)`);
    const connection = await at.connection();
    await at.tc.transaction(async () => {
      await connection.beginTransaction();
      await connection.query('INSERT INTO t VALUES (1, 0), (3, 0) ON DUPLICATE KEY UPDATE v = 5');
      await connection.query('DELETE FROM t WHERE id = 2');
      await at.sql('INSERT INTO other VALUES (1)');
      expect((await connection.query('SELECT * FROM other'))[0]).toEqual([{ id: 1 }]);
      await connection.commit();
    });
  });
});

describe('the forms of a locking read', () => {
  test('FOR SHARE waits on MySQL, and FETCH FIRST on MariaDB. Each is an error on the other', async () => {
    const [share, fetch] = ['FOR SHARE', 'FETCH FIRST 1 ROWS ONLY FOR UPDATE'];
    const select = (rest: string) => `SELECT v FROM t WHERE v > 0 ORDER BY id ${rest}`;
    await expectExact(at, T, [
      select(share),
      select(fetch),
      select(`OFFSET 1 ROW ${fetch}`),
      `SELECT id AS \`offset\` FROM t WHERE id = 2 ${fetch}`,
    ]);
    await holding(SET_TO_2);
    const own = (await isMariadb(at.db)) ? fetch : share;
    expect(await at.conflicts(select(own))).toBe(true);
    expect(await at.conflicts(`SELECT v FROM t WHERE id = 2 ${own}`)).toBe(false);
  });

  test('a row that is first under a LIMIT only while the read runs is not returned unchecked', async () => {
    await at.sql(T);
    const select = 'SELECT id FROM t ORDER BY id DESC LIMIT 1 FOR UPDATE';
    const connection = await at.connection();
    await connection.query('SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED');
    const { send } = Link.prototype;
    const spy = vi.spyOn(Link.prototype, 'send');
    at.defer(() => spy.mockRestore());
    spy.mockImplementation(async function (this: Link, statement, ...rest) {
      const sending = () => send.call(this, statement, ...rest);
      if (typeof statement === 'string' || statement.text !== select) return sending();
      spy.mockRestore();
      await at.tc.outside(() => holding('INSERT INTO t VALUES (3, 0)'));
      return sending().finally(() => at.sql('INSERT INTO t VALUES (4, 0)'));
    });
    expect((await at.tc.transaction(() => connection.query(select)))[0]).toEqual([{ id: 4 }]);
  });

  test("the rows of a derived table are neither the server's to lock nor ours to wait for", async () => {
    await at.sql(T);
    await holding(SET_TO_2);
    const select = 'SELECT * FROM (SELECT * FROM t) AS d FOR UPDATE';
    expect(await at.conflicts(select)).toBe(false);
    await at.sql(`BEGIN; ${select}`);
    await at.pool.query('SELECT * FROM t FOR UPDATE NOWAIT');
  });

  test.for(['DO 0', 'BEGIN', 'SET autocommit = 0'])(
    'NOWAIT fails at once, and SKIP LOCKED passes over the rows with global locks, after %s',
    async (start) => {
      await at.sql(`${T} INSERT INTO t VALUES (3, 1), (4, 1), (5, 1)`);
      await holding('UPDATE t SET v = 2 WHERE id IN (1, 2, 4)');
      const patient = { lockWaitMs: 300_000, transactionLockWaitMs: 300_000 };
      const connection = await at.connection(await at.atPool({ rowsAsArray: true }, patient));
      const ids = async (sql: string, ...values: number[]) =>
        ((await connection.execute(`${sql} FOR UPDATE SKIP LOCKED`, values))[0] as []).flat();
      const expectFailure = () =>
        expect(connection.query('SELECT * FROM t FOR UPDATE NOWAIT')).rejects.toMatchObject(
          failsWith('LOCK_CONFLICT'),
        );
      await at.tc.transaction(async () => {
        await connection.query(start);
        await expectFailure();
        expect(await ids('SELECT id FROM t')).toEqual([3, 5]);
        expect(
          await ids('SELECT id FROM t WHERE id = ? OR v > ? ORDER BY id LIMIT 1', 1, 0),
        ).toEqual([3]);
        const pairs = 'SELECT a.id FROM t a LEFT JOIN t b ON b.id = a.id + 1';
        expect(await ids(pairs)).toEqual([5]);
        await expectFailure();
        await connection.commit();
      });
    },
  );
});
