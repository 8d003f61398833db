import { gunzipSync } from 'node:zlib';
import { describe, expect, test, vi } from 'vitest';
import { createAtPool, initDatabase } from '../../../src/mysql/index.js';
import { eventually } from '../../support/eventually.js';
import { dump, failsWith, Fixture, undoRecords } from './fixture.js';
import { expectExact } from './oracle.js';
import { watchedPool } from './watched-pool.js';

const at = new Fixture();

const T = 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 1), (2, 1);';
const FAMILY = `CREATE TABLE p (id INT PRIMARY KEY); INSERT INTO p VALUES (1);
  CREATE TABLE c (id INT PRIMARY KEY, p INT, FOREIGN KEY (p) REFERENCES p (id) ON DELETE CASCADE);
  INSERT INTO c VALUES (1, 1);`;
const guards = () => at.db.rows('SELECT xid FROM undo_log WHERE log_status = 1');

/** Makes a write, interferes with it, and checks that the rollback then stops and changes nothing. */
async function stuckRollback(schema: string, write: string, interference: string) {
  await at.sql(schema);
  const watch = await watchedPool(at);
  let branch!: { xid: string; branchId: number; data: undefined };
  watch.onRegistered = ({ xid, branchId }) => (branch = { xid, branchId, data: undefined });
  const tx = await at.hold(() => watch.pool.query(write), watch.tc);
  await at.sql(interference);
  const before = await dump(at.db);
  expect(await tx.rollback()).toBe('needs-attention');
  expect(await dump(at.db)).toEqual(before);
  const rollBack = async (override?: 'force' | 'keep') =>
    watch.handlers.rollback({ ...branch, override });
  return { rollBack, error: await rollBack().catch((error) => error) };
}

describe('a dirty write', () => {
  const dirty = () => stuckRollback(T, 'UPDATE t SET v = 2', 'UPDATE t SET v = 3 WHERE id = 1');

  test('O01: it is kept, and the operator gets all three values and can force the undo', async () => {
    const { error, rollBack } = await dirty();
    expect(error.evidence).toEqual({
      table: `${at.db.name}.t`,
      rowCount: 1,
      rows: [
        {
          key: { id: 1 },
          before: { id: 1, v: 1 },
          after: { id: 1, v: 2 },
          current: { id: 1, v: 3 },
        },
      ],
    });
    await rollBack('force');
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[1], [1]]);
    expect(await undoRecords(at.db)).toEqual([]);
  });

  test('a long value is shown where it was changed, and with a hash of the rest', async () => {
    const append = (letter: string) => `UPDATE n SET s = CONCAT(s, '${letter}')`;
    const { error } = await stuckRollback(
      "CREATE TABLE n (id INT PRIMARY KEY, s TEXT); INSERT INTO n VALUES (1, REPEAT('x', 300))",
      append('A'),
      append('B'),
    );
    const [{ before, after, current }] = error.evidence.rows;
    const [[hash]] = (await at.db.rows('SELECT LEFT(SHA2(s, 256), 8) FROM n')) as [[string]];
    expect(before.s).toMatch(/^\.\.\.x{20} \(300 bytes, /);
    expect(after.s).toMatch(/^\.\.\.x{19}A \(301 bytes, /);
    expect(current.s).toBe(`...${'x'.repeat(19)}AB (302 bytes, SHA-256 ${hash})`);
  });

  test('the operator can keep the data and drop only the record', async () => {
    await (await dirty()).rollBack('keep');
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[3], [2]]);
    expect(await undoRecords(at.db)).toEqual([]);
  });

  test('once the row is repaired to either image, a retry succeeds', async () => {
    const { rollBack } = await dirty();
    await at.sql('UPDATE t SET v = 1 WHERE id = 1');
    await rollBack();
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[1], [1]]);
  });

  test.each([
    [
      'A27: someone has taken a freed unique value',
      'CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE); INSERT INTO t VALUES (1, 7)',
      'DELETE FROM t',
      'INSERT INTO t VALUES (2, 7)',
      /Duplicate entry '7'/,
    ],
    ['an updated row is gone', T, 'UPDATE t SET v = 2', 'DELETE FROM t WHERE id = 1', /outside/],
    ['a deleted key is in use', T, 'DELETE FROM t', 'INSERT INTO t VALUES (1, 5)', /outside/],
    [
      'a new row has gained a child',
      FAMILY,
      'INSERT INTO p VALUES (2)',
      'INSERT INTO c VALUES (2, 2)',
      /\.c now refer/,
    ],
    ['a deleted row has lost its parent', FAMILY, 'DELETE FROM c', 'DELETE FROM p', /are gone/],
    ['the table is gone', T, 'DELETE FROM t', 'DROP TABLE t', /dropped/],
    [
      'a column has another type',
      T,
      'DELETE FROM t',
      'ALTER TABLE t MODIFY v DATE',
      /another type/,
    ],
    [
      'a column has another name',
      T,
      'DELETE FROM t',
      'ALTER TABLE t CHANGE v w INT',
      /lost its column v/,
    ],
    [
      'a column has become too narrow',
      `${T} UPDATE t SET v = 999`,
      'DELETE FROM t',
      'ALTER TABLE t MODIFY v TINYINT',
      /exactly/,
    ],
    [
      'the record is damaged',
      T,
      'DELETE FROM t',
      "UPDATE undo_log SET rollback_info = '{' WHERE log_status = 0",
      /damaged/,
    ],
    ['undo_log has been emptied', T, 'DELETE FROM t', 'DELETE FROM undo_log', /emptied/],
  ])(
    '%s: nothing is overwritten, and an operator is needed',
    async (_, schema, write, interference, reason) => {
      const { error } = await stuckRollback(schema, write, interference);
      expect(error).toMatchObject(failsWith('NEEDS_ATTENTION', reason));
    },
  );

  test('a column that is added between the phases is none, and keeps its values', async () => {
    await at.sql(T);
    const tx = await at.hold(() => at.pool.query('UPDATE t SET v = 2'));
    await at.sql('ALTER TABLE t ADD w INT FIRST, MODIFY v BIGINT; UPDATE t SET w = 9');
    expect(await tx.rollback()).toBe('rolled-back');
    expect(await at.db.rows('SELECT w, v FROM t')).toEqual([
      [9, 1],
      [9, 1],
    ]);
  });
});

describe('a rollback that overtakes the local commit', () => {
  test('C04: three at once all succeed, the commit fails, and the guard goes only when it is old', async () => {
    await at.sql(T);
    const watch = await watchedPool(at);
    watch.onRegistered = ({ xid, branchId }) =>
      Promise.all([1, 2, 3].map(() => watch.handlers.rollback({ xid, branchId, data: undefined })));
    const late = watch.tc.transaction(() => watch.pool.query('UPDATE t SET v = 2'));
    await expect(late).rejects.toMatchObject(failsWith('ROLLED_BACK'));
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[1], [1]]);
    const young = await guards();
    expect(young).toHaveLength(1);

    await at.sql(`INSERT INTO undo_log SELECT 1, 'old', context, rollback_info, 1, '2020-01-01', '2020-01-01'
      FROM undo_log WHERE log_status = 1; INSERT INTO undo_log VALUES (2, 'java', '', '{}', 1, '2020-01-01', '2020-01-01')`);
    await at.atPool();
    await eventually(async () =>
      expect((await guards()).sort()).toEqual([...young, ['java']].sort()),
    );
  });

  test('a branch that stalls for so long that its guard could be gone does not commit', async () => {
    await at.sql(T);
    const watch = await watchedPool(at);
    const now = Date.now;
    at.defer(() => vi.restoreAllMocks());
    watch.onRegistered = () => vi.spyOn(Date, 'now').mockImplementation(() => now() + 11 * 60_000);
    const stalled = watch.tc.transaction(() => watch.pool.query('UPDATE t SET v = 2'));
    await expect(stalled).rejects.toMatchObject(failsWith('TIMEOUT', /stalled/));
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[1], [1]]);
  });
});

describe('undo_log', () => {
  const TIMES = 'log_created DATETIME NOT NULL, log_modified DATETIME NOT NULL';
  const CORE = `branch_id BIGINT NOT NULL, xid VARCHAR(100) NOT NULL, rollback_info LONGBLOB NOT NULL, log_status INT NOT NULL, ${TIMES}`;
  const WITH_ID =
    'id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY, UNIQUE KEY ux_undo_log (xid, branch_id)';

  test.each([
    ['with an id column', `${CORE}, context VARCHAR(128) NOT NULL, ${WITH_ID}`],
    ['with no context column', `${CORE}, ${WITH_ID}`],
    ['keyed by branch_id', `${CORE}, context VARCHAR(128), PRIMARY KEY (branch_id)`],
    [
      'of Seata 2',
      `${CORE}, context VARCHAR(128) NOT NULL, UNIQUE KEY (xid, branch_id), KEY (log_created)`,
    ],
  ])("A09: Seata's table %s works, and leaves LAST_INSERT_ID() alone", async (_, columns) => {
    await at.sql(
      `DROP TABLE undo_log; CREATE TABLE undo_log (${columns}) AUTO_INCREMENT = 500 CHARSET = utf8`,
    );
    at.pool = await at.atPool();
    await expectExact(at, 'CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, s TEXT)', [
      "INSERT INTO t (s) VALUES ('small')",
      "UPDATE t SET s = REPEAT('large', 9000)",
    ]);
    await at.tc.transaction(() => at.pool.query('INSERT INTO t () VALUES ()'));
    await eventually(async () => expect(await undoRecords(at.db)).toEqual([]));
  });

  test('a large record is compressed, and its context gives the format', async () => {
    await at.sql('CREATE TABLE t (id BIGINT PRIMARY KEY, s TEXT, b BLOB)');
    await at.hold(() =>
      at.pool.query("INSERT INTO t VALUES (9007199254740993, REPEAT('é', 20000), X'ff')"),
    );
    const [[context, bytes]] = (await at.db.rows(
      'SELECT context, rollback_info FROM undo_log WHERE log_status = 0',
    )) as [[string, Buffer]];
    expect(context).toBe('serializer=quorate-json&version=1&compressorType=GZIP');
    expect(JSON.parse(String(gunzipSync(bytes))).undoItems[0].afterImage.rows[0].fields).toEqual([
      { name: 'id', type: -5, value: '9007199254740993' },
      { name: 's', type: -1, value: 'é'.repeat(20000) },
      { name: 'b', type: -4, value: '/w==', encoding: 'base64' },
    ]);
  });

  test('a leftover record is deleted only on a known outcome', async () => {
    const [committed, active] = [await at.tc.begin(), await at.tc.begin()];
    await committed.commit();
    await at.tc.waitFor(committed.xid);
    const rows = [active.xid, '10.0.0.1:8091:77', committed.xid].map((xid, n) => [
      n + 1,
      xid,
      '',
      '{}',
      0,
      '2020-01-01',
      '2020-01-01',
    ]);
    await at.db.plain.query('INSERT INTO undo_log VALUES ?', [rows]);
    await at.atPool();
    const left = 'SELECT branch_id FROM undo_log WHERE log_status = 0 ORDER BY 1';
    await eventually(async () => expect(await at.db.rows(left)).toEqual([[1], [2]]));
  });

  test('another instance of the service finishes a rollback', async () => {
    await at.sql(T);
    const gone = await watchedPool(at);
    const tx = await at.tc.begin();
    await gone.tc.join(tx.xid, () => gone.pool.query('DELETE FROM t'));
    await gone.pool.end();
    await tx.rollback();
    expect(await at.tc.waitFor(tx.xid)).toBe('rolled-back');
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[1], [1]]);
  });

  test('a missing or unusable table is reported with the cure, which can be run twice', async () => {
    const missing = failsWith('INVALID_ARGUMENT', /no undo_log table.*quorate db init/);
    await at.sql(`${T} DROP TABLE undo_log`);
    await expect(at.tc.transaction(() => at.pool.query('DELETE FROM t'))).rejects.toMatchObject(
      missing,
    );
    await expect(createAtPool(at.tc, at.db.url)).rejects.toMatchObject(missing);

    await at.sql(`CREATE TABLE undo_log (${CORE})`);
    await expect(createAtPool(at.tc, at.db.url)).rejects.toThrow(/no unique key/);
    await at.sql('DROP TABLE undo_log');
    await initDatabase(at.db.url);
    await initDatabase(at.db.url);
    const pool = await at.atPool();
    await at.undoes(() => pool.query('DELETE FROM t'));
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[1], [1]]);
  });
});
