import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { dump, failsWith, Fixture, isMariadb, undoRecords } from './fixture.js';
import { expectExact, expectRefused } from './oracle.js';

const at = new Fixture();

const T = 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 0), (2, 0);';
const TRIGGER =
  'CREATE TRIGGER stamp BEFORE UPDATE ON t FOR EACH ROW SET NEW.v = IF(@quorate_undo, NEW.v, NEW.v + 100)';
const FUNCTION =
  'CREATE FUNCTION twice(n INT) RETURNS INT DETERMINISTIC READS SQL DATA RETURN n * 2';

describe('refused before anything changes', () => {
  const cases: [title: string, schema: string, reason: RegExp, ...statements: string[]][] = [
    [
      'A14: a change of primary key',
      `${T} CREATE TABLE u (id CHAR(1) PRIMARY KEY, u INT UNIQUE); INSERT INTO u VALUES ('a', 1)`,
      /primary key/,
      'UPDATE t SET id = 3 WHERE id = 1',
      'UPDATE t SET id = id + 1 ORDER BY id DESC',
      "UPDATE u SET id = 'A'",
      'INSERT INTO t VALUES (1, 1) ON DUPLICATE KEY UPDATE id = 9',
      "INSERT INTO u VALUES ('b', 1) ON DUPLICATE KEY UPDATE id = VALUES(id)",
    ],
    [
      'a table with triggers',
      T + TRIGGER,
      /has triggers.*allowTriggers/,
      'UPDATE t SET v = 1',
      'DELETE FROM t',
    ],
    [
      'taking the reference from a row that has no parent',
      `${T} SET foreign_key_checks = 0;
       CREATE TABLE c (id INT PRIMARY KEY, t INT, gone INT, FOREIGN KEY (gone) REFERENCES gone (id),
         FOREIGN KEY (t) REFERENCES t (id) ON DELETE CASCADE);
       INSERT INTO c VALUES (1, 9, NULL), (2, 2, 9)`,
      /refers to no row/,
      'DELETE FROM c WHERE id = 1',
      'UPDATE c SET t = 1 WHERE id = 1',
      'REPLACE INTO c VALUES (1, NULL, NULL)',
      'DELETE FROM t WHERE id = 2',
    ],
    [
      'a table with no primary key',
      'CREATE TABLE t (v INT NOT NULL UNIQUE)',
      /no primary key/,
      'INSERT INTO t VALUES (1)',
    ],
    [
      'a table that is not InnoDB',
      `${T} CREATE TABLE m (id INT PRIMARY KEY, w INT) ENGINE = MyISAM; INSERT INTO m VALUES (1, 0)`,
      /MyISAM/,
      'DELETE FROM m',
      'UPDATE t JOIN m USING (id) SET v = 1, w = 1',
    ],
    [
      'a view',
      `${T} CREATE VIEW w AS SELECT * FROM t`,
      /is a view/,
      'UPDATE w SET v = 1',
      'INSERT INTO w VALUES (3, 3)',
      'SELECT * FROM w FOR UPDATE',
    ],
    [
      'a cascade into a table that cannot be undone',
      `${T} CREATE TABLE c (p INT, FOREIGN KEY (p) REFERENCES t (id) ON DELETE CASCADE); INSERT INTO c VALUES (1)`,
      /\.c has no primary key/,
      'DELETE FROM t',
      'REPLACE INTO t VALUES (1, 1)',
    ],
    [
      'an update that cascades',
      `CREATE TABLE p (id INT PRIMARY KEY, u INT UNIQUE); INSERT INTO p VALUES (1, 1);
       CREATE TABLE c (id INT PRIMARY KEY, u INT, FOREIGN KEY (u) REFERENCES p (u) ON UPDATE CASCADE); INSERT INTO c VALUES (1, 1)`,
      /cascades to/,
      'UPDATE p SET u = 2',
      'INSERT INTO p VALUES (1, 1) ON DUPLICATE KEY UPDATE u = 2',
    ],
    [
      'a stored function, wherever it is called',
      T + FUNCTION,
      /stored function .*twice.*allowFunctions/i,
      'SELECT twice(1)',
      'SET @x = `twice` /* hidden */ (1)',
      'DO (SELECT TWICE(1))',
      'UPDATE t SET v = twice(v)',
      'INSERT INTO t VALUES (3, twice(1))',
    ],
    ['CALL', `${T} CREATE PROCEDURE wipe() DELETE FROM t`, /procedure/, 'CALL wipe()'],
    [
      'DDL, and whatever else commits by itself',
      T,
      /cannot be undone/,
      'ALTER TABLE t ADD w INT',
      'CREATE TABLE u (id INT)',
      'DROP TABLE t',
      'TRUNCATE t',
      'LOCK TABLES t WRITE',
      "XA START 'x'",
    ],
    ['LOAD DATA', T, /LOAD DATA/, "LOAD DATA LOCAL INFILE 'rows.csv' INTO TABLE t"],
    ['several statements in one string', T, /several statements/, 'SELECT 1; DELETE FROM t'],
    [
      'SQL that is hidden from view',
      T,
      /comment|prepared in SQL|can write|sql_mode/,
      'DELETE FROM t WHERE id = 1 /*!50000 OR TRUE */',
      '/*M! DELETE FROM t */',
      "PREPARE s FROM 'DELETE FROM t'",
      'SET STATEMENT max_statement_time = 1 FOR DELETE FROM t',
      'BEGIN NOT ATOMIC DELETE FROM t END',
      'DELETE FROM t WHERE "\\"" <> 1',
    ],
    [
      'rows that cannot be known beforehand',
      T,
      /deterministic|cannot be known|cannot be checked/,
      'UPDATE t a JOIN t b ON RAND() < 2 SET a.v = 1',
      'INSERT INTO t SELECT id + 10 + FLOOR(RAND() * 2) * 10, v FROM t',
      'REPLACE INTO t SELECT id, 5 FROM t LIMIT 1',
      'SELECT * FROM t WHERE RAND() < 0.5 FOR UPDATE',
      'SELECT * FROM (SELECT * FROM t FOR UPDATE) AS x',
    ],
    [
      'A07: keys that cannot be told afterwards',
      'CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, v INT); INSERT INTO t VALUES (2, 0)',
      /cannot be known|cannot be worked out|not understood/,
      'INSERT INTO t VALUES (NULL, 1), (90, 2), (NULL, 3)',
      'INSERT INTO t VALUES (1.6, 1) ON DUPLICATE KEY UPDATE v = 1',
      'INSERT INTO t SET v = 50, id = v + 1',
    ],
    ['a count that our own queries would change', T, /affectedRows/, 'SELECT ROW_COUNT()'],
  ];
  for (const [title, schema, reason, ...statements] of cases) {
    test(title, async () => {
      await at.sql(schema);
      const pool = await at.atPool({ multipleStatements: true });
      for (const statement of statements) await expectRefused(at, statement, reason, pool);
    });
  }

  test('a temporary table, also when it hides a real one', async () => {
    await at.sql(T);
    const connection = await at.connection();
    await at.undoes(() => connection.query('DELETE FROM t'));
    await connection.query('CREATE TEMPORARY TABLE t (id INT PRIMARY KEY, v INT)');
    const insert = at.tc.transaction(() => connection.query('INSERT INTO t VALUES (5, 5)'));
    await expect(insert).rejects.toMatchObject(failsWith('UNSUPPORTED_SQL', /TEMPORARY/));
  });

  test("each server's own ways to defeat an undo", async () => {
    await at.sql(
      `CREATE TABLE t (id INT PRIMARY KEY, j JSON); INSERT INTO t VALUES (1, JSON_OBJECT('d', 1.50))`,
    );
    if (await isMariadb(at.db)) {
      await expectRefused(at, 'DELETE FROM t RETURNING id', /RETURNING/);
      await at.sql('ALTER TABLE t ADD SYSTEM VERSIONING');
      await expectRefused(at, 'DELETE FROM t', /SYSTEM VERSIONED/);
    } else {
      await expectRefused(at, 'DELETE FROM t', /JSON with a SQL decimal/);
      await expectRefused(at, 'WITH x AS (SELECT 1) DELETE FROM t', /WITH before a write/);
    }
  });
});

test('a table and a function can be allowed by name', async () => {
  await at.sql(`${T} ${TRIGGER}; ${FUNCTION}`);
  const pool = await at.atPool(
    {},
    { allowTriggers: ['t'], allowFunctions: [`${at.db.name}.Twice`] },
  );
  await at.undoes(async () => {
    await pool.query('UPDATE t SET v = twice(2) WHERE id = twice(1)');
    await pool.query('UPDATE t SET v = 1 WHERE id = 2');
    expect(await at.db.rows('SELECT v FROM t')).toEqual([[0], [101]]);
  });
});

test('a user with no DDL rights can work, and cannot overlook a trigger', async () => {
  await at.sql(`${T} CREATE TABLE u LIKE t; ${TRIGGER}; DELETE FROM undo_log`);
  const url = new URL(at.db.url);
  [url.username, url.password] = [at.db.name.slice(-20), `Pw-${randomBytes(8).toString('hex')}`];
  const user = `'${url.username}'@'%'`;
  await at.sql(`CREATE USER ${user} IDENTIFIED BY '${url.password}';
    GRANT SELECT, INSERT, UPDATE, DELETE ON ${at.db.name}.* TO ${user}`);
  at.defer(() => at.sql(`DROP USER ${user}`));
  const pool = await at.atPool({ uri: url.href, allowPublicKeyRetrieval: true });
  await expectRefused(at, 'UPDATE t SET v = 1', /has triggers/, pool);
  await at.sql(`GRANT TRIGGER ON ${at.db.name}.u TO ${user}`);
  await at.undoes(() => pool.query('INSERT INTO u VALUES (1, 1)'));
});

describe('session variables', () => {
  test('sql_safe_updates judges the statement as the user wrote it', async () => {
    await expectExact(
      at,
      `${T} CREATE TABLE c (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES c (id) ON DELETE CASCADE);
       INSERT INTO c VALUES (1, NULL), (2, 1), (3, NULL)`,
      [
        'SET sql_safe_updates = 1',
        'UPDATE t SET v = 1',
        'DELETE FROM t WHERE RAND() < 2',
        'DELETE FROM c',
        'UPDATE t SET v = v + 1 WHERE id = 1 AND RAND() < 2',
        ['DELETE FROM c WHERE id = ?', 1],
        'SELECT @@sql_safe_updates',
      ],
    );
  });

  test('under sql_auto_is_null a plain read finds the new row, and a write that asks for it is refused', async () => {
    await expectExact(at, 'CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, v INT)', [
      'DELETE FROM t WHERE id IS NULL',
      'SET sql_auto_is_null = 1',
      'INSERT INTO t VALUES (NULL, 1)',
      'SELECT * FROM t WHERE id IS NULL',
    ]);
    const pool = await at.atPool();
    pool.pool.on('connection', (connection) => connection.query('SET sql_auto_is_null = 1'));
    for (const statement of [
      'DELETE FROM t WHERE id IS NULL',
      'SELECT 1 FROM t WHERE ISNULL(t.id) FOR UPDATE',
    ]) {
      await expectRefused(at, statement, /sql_auto_is_null/, pool);
    }
  });
});

describe('schema changes', () => {
  test('A25: a statement right after DDL works and is undone, in any database', async () => {
    for (const db of [at.db, await at.database()]) {
      const table = `${db.name}.t`;
      await db.plain.query(T);
      await at.undoes(() => at.pool.execute(`UPDATE ${table} SET v = ? WHERE id > ?`, [1, 0]), db);
      await db.plain.query('ALTER TABLE t ADD w INT DEFAULT 5; UPDATE t SET w = id');
      await at.undoes(() => at.pool.query(`UPDATE ${table} SET w = 0`), db);
      await at.undoes(() => at.pool.execute(`DELETE FROM ${table} WHERE id > ?`, [0]), db);
      await db.plain.query('ALTER TABLE t DROP w');
      await at.undoes(() => at.pool.execute(`DELETE FROM ${table} WHERE id > ?`, [0]), db);
    }
  });

  test('a new trigger, unique key or cascading child counts at once', async () => {
    await at.sql(T);
    await at.undoes(() => at.pool.query('DELETE FROM t'));
    const other = await at.database();
    await other.plain
      .query(`CREATE TABLE c (id INT PRIMARY KEY, FOREIGN KEY (id) REFERENCES ${at.db.name}.t (id) ON DELETE CASCADE);
      INSERT INTO c VALUES (1)`);
    await at.undoes(() => at.pool.query('DELETE FROM t'), other);
    await at.sql('UPDATE t SET v = id; ALTER TABLE t ADD UNIQUE (v)');
    await at.undoes(() => at.pool.query('REPLACE INTO t VALUES (9, 2)'));
    await at.sql(TRIGGER);
    await expectRefused(at, 'UPDATE t SET v = 5 WHERE id = 1', /has triggers/);
    await at.sql('DROP TRIGGER stamp');
    await at.undoes(() => at.pool.query('UPDATE t SET v = 5 WHERE id = 1'));
  });

  test('with foreignKeyCacheMs, a new cascading child counts only after that long', async () => {
    await at.sql(T);
    const pool = await at.atPool({}, { foreignKeyCacheMs: 600_000 });
    await at.undoes(() => pool.query('DELETE FROM t'));
    await at.sql(`CREATE TABLE c (id INT PRIMARY KEY, FOREIGN KEY (id) REFERENCES t (id) ON DELETE CASCADE);
      INSERT INTO c VALUES (1), (2)`);
    await at.rollBack(() => pool.query('DELETE FROM t WHERE id = 1'));
    expect(await at.db.rows('SELECT id FROM c')).toEqual([[2]]);

    const now = performance.now.bind(performance);
    at.defer(() => vi.restoreAllMocks());
    vi.spyOn(performance, 'now').mockImplementation(() => now() + 600_000);
    await at.undoes(() => pool.query('DELETE FROM t WHERE id = 2'));
  });

  test('a table that has just left InnoDB is not written', async () => {
    await at.sql(T);
    await at.undoes(() => at.pool.query('UPDATE t SET v = 1'));
    await at.sql('ALTER TABLE t ENGINE = MyISAM');
    await expectRefused(at, 'UPDATE t SET v = 1', /engine MyISAM/);
  });

  test('a column that is added under load is in the image of every later write', async () => {
    const ids = Array.from({ length: 8 }, (_, id) => id);
    await at.sql(
      `CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES ${ids.map((id) => `(${id}, 0)`)}`,
    );
    let altered = false;
    const workers = ids.map(async (id) => {
      while (!altered)
        await at.tc.transaction(() =>
          at.pool.query('INSERT INTO t (id) VALUES (?) ON DUPLICATE KEY UPDATE v = v + 1', [id]),
        );
      return at.rollBack(() => at.pool.query('UPDATE t SET w = 1 WHERE id = ?', [id]));
    });
    await at.tc.transaction(() => at.pool.query('INSERT INTO t VALUES (99, 0)'));
    await at.sql('ALTER TABLE t ADD w INT DEFAULT 5');
    altered = true;
    await Promise.all(workers);
    expect(await at.db.rows('SELECT DISTINCT w FROM t')).toEqual([[5]]);
  });
});

describe('limits', () => {
  const tooMuch = (what: RegExp) => failsWith('LIMIT_EXCEEDED', what);

  test('A30: 100,000 rows are updated and undone while other transactions run', async () => {
    await at.sql(`${T} CREATE TABLE d (n INT); INSERT INTO d VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
      CREATE TABLE big (id INT PRIMARY KEY, v INT);
      INSERT INTO big SELECT a.n + 10 * b.n + 100 * c.n + 1000 * e.n + 10000 * f.n AS id, a.n FROM d a, d b, d c, d e, d f ORDER BY id`);
    const checksum = await at.db.rows('CHECKSUM TABLE big');
    const tx = await at.tc.begin({ timeoutMs: 300_000 });
    const [result] = await at.tc.join(tx.xid, () => at.pool.query('UPDATE big SET v = -1'));
    expect(result).toMatchObject({ affectedRows: 100_000 });
    await at.tc.transaction(() => at.pool.query('UPDATE t SET v = 1'));
    await tx.rollback();
    expect(await at.tc.waitFor(tx.xid, { timeoutMs: 240_000 })).toBe('rolled-back');
    expect(await at.db.rows('CHECKSUM TABLE big')).toEqual(checksum);
  }, 300_000);

  test('A30: a record larger than a packet is split, and a row too large to restore is refused', async () => {
    const [[packet]] = (await at.db.rows('SELECT @@max_allowed_packet')) as [[number]];
    await at.sql('CREATE TABLE t (id INT PRIMARY KEY, b LONGBLOB, s LONGTEXT)');
    const insert = 'INSERT INTO t (id, b) VALUES (?, ?)';
    for (const id of [1, 2])
      await at.db.plain.execute(insert, [id, randomBytes(Math.floor(packet * 0.13))]);
    const checksum = await at.db.rows('CHECKSUM TABLE t');
    await at.rollBack(async () => {
      await at.pool.query('DELETE FROM t');
      expect(await at.db.rows('SELECT COUNT(*) FROM undo_log WHERE log_status = 0')).toEqual([[2]]);
    });
    expect(await at.db.rows('CHECKSUM TABLE t')).toEqual(checksum);
    expect(await undoRecords(at.db)).toEqual([]);

    await at.sql(
      `UPDATE t SET b = NULL, s = REPEAT('x', ${Math.floor(packet * 0.3)}) WHERE id = 1`,
    );
    const overwrite = at.tc.transaction(() => at.pool.query("UPDATE t SET s = '' WHERE id = 1"));
    await expect(overwrite).rejects.toMatchObject(tooMuch(/max_allowed_packet/));
  });

  test('past maxRows or maxBytes a statement changes nothing, and its transaction goes on', async () => {
    await at.sql(`${T} CREATE TABLE s (id INT PRIMARY KEY, s TEXT)`);
    const connection = await at.connection(await at.atPool({}, { maxRows: 3, maxBytes: 2000 }));
    await at.tc.transaction(async () => {
      await connection.beginTransaction();
      await connection.query('UPDATE t SET v = 1');
      await expect(connection.query('UPDATE t SET v = 2')).rejects.toMatchObject(tooMuch(/3 rows/));
      await expect(connection.query('INSERT INTO s SELECT id, v FROM t')).rejects.toMatchObject(
        tooMuch(/3 rows/),
      );
      await expect(
        connection.query("INSERT INTO s VALUES (1, REPEAT('x', 2000))"),
      ).rejects.toMatchObject(tooMuch(/2000 bytes/));
      await connection.commit();
    });
    expect(await dump(at.db)).toEqual({ t: ['["1","1"]', '["2","1"]'], s: [] });
  });
});
