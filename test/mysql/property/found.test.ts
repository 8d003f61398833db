// Cases that the property test found, kept so that they do not depend on its seeds.
import { escape } from 'mysql2';
import { expect, test } from 'vitest';
import { dump, failsWith, Fixture, isMariadb } from '../at/fixture.js';
import { expectExact, expectRefused } from '../at/oracle.js';

const at = new Fixture();

test('a prepared locking read with a LIMIT may select columns of any type', async () => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT PRIMARY KEY, a TINYINT, b SMALLINT, c MEDIUMINT, d BIGINT, e FLOAT,
       f DOUBLE, g YEAR, h DATETIME(6), i TIME, j DECIMAL(6, 2), k BIT(9));
     INSERT INTO t VALUES (128, 127, 200, 200, -1, 0.1, 0.1, 2024, '2024-02-29', '-1:00', 1.5, 257)`,
    [['SELECT * FROM t WHERE id > ? ORDER BY id LIMIT 1 FOR UPDATE', 0]],
  );
});

test.for([
  ["ENUM('b', 'it''s', 'é')", "it's", 'é'],
  ["SET('a', 'b', 'c')", 'c,a', ''],
  ['YEAR', 2024, '1901'],
  ['BIT(9)', 257, true],
  ['FLOAT', 0.1, 16777217],
  ['DOUBLE', 0.1, 1e21],
] as const)('an upsert and a REPLACE find their row by a unique %s', async ([type, one, two]) => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT PRIMARY KEY, u ${type} UNIQUE, v INT);
     INSERT INTO t VALUES (1, ${escape(one)}, 0), (2, ${escape(two)}, 0)`,
    [
      ['INSERT INTO t VALUES (3, ?, 1) ON DUPLICATE KEY UPDATE v = 1', one],
      ['REPLACE INTO t VALUES (4, ?, 1)', two],
    ],
  );
});

test.for(["TIMESTAMP NULL DEFAULT '2024-02-29 12:00:00'", 'FLOAT DEFAULT 1.2345678'])(
  'a REPLACE that leaves a unique %s to its default is refused, since the default is shown inexactly',
  async (type) => {
    await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, u ${type} UNIQUE); INSERT INTO t SET id = 1`);
    const before = await dump(at.db);
    const connection = await at.connection();
    await connection.query("SET time_zone = '-03:30'");
    await at.tc.transaction(() =>
      expect(connection.query('REPLACE INTO t SET id = 2')).rejects.toMatchObject(
        failsWith('UNSUPPORTED_SQL', /cannot be worked out/),
      ),
    );
    expect(await dump(at.db)).toEqual(before);
  },
);

test('DEFAULT for an auto-increment key overwrites row 0 under NO_AUTO_VALUE_ON_ZERO', async () => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, v INT);
     SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'; INSERT INTO t VALUES (0, 0)`,
    [
      'REPLACE INTO t VALUES (DEFAULT, 1)',
      "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'",
      'REPLACE INTO t VALUES (DEFAULT, 2)',
      'INSERT INTO t SET id = DEFAULT ON DUPLICATE KEY UPDATE v = 3',
    ],
  );
});

test('a parent whose key is the zero date does not count as missing', async () => {
  await expectExact(
    at,
    `SET sql_mode = '';
     CREATE TABLE parent (id DATETIME PRIMARY KEY, v INT);
     CREATE TABLE child (id INT PRIMARY KEY, parent DATETIME,
       FOREIGN KEY (parent) REFERENCES parent (id) ON DELETE CASCADE);
     INSERT INTO parent VALUES ('0000-00-00', 1); INSERT INTO child VALUES (1, '0000-00-00')`,
    ['DELETE FROM parent WHERE v = 1'],
  );
});

test.for([
  ['TIMESTAMP(6)', '0000-00-00'],
  ['DATE', '2024-02-30'],
  ['DATETIME(6)', '2024-00-00 01:02:03.4'],
])('a strict session changes a row whose %s key is %s, and it is undone', async ([type, date]) => {
  await expectExact(
    at,
    `SET sql_mode = 'ALLOW_INVALID_DATES';
     CREATE TABLE t (id INT, k ${type} NOT NULL, v INT, PRIMARY KEY (id, k));
     INSERT INTO t VALUES (1, '${date}', 0), (1, '2020-01-01', 0), (2, '${date}', 5)`,
    ['UPDATE t SET v = v + 1', 'DELETE FROM t WHERE v = 6'],
  );
});

test.for(['k', 'k, n', 'k(2)'])(
  'a CHAR key (%s) that counts trailing spaces is found under PAD_CHAR_TO_FULL_LENGTH',
  async (key) => {
    const collation = (await isMariadb(at.db)) ? 'utf8mb4_general_nopad_ci' : 'utf8mb4_0900_ai_ci';
    await expectExact(
      at,
      `CREATE TABLE t (k CHAR(4) COLLATE ${collation}, n INT, v INT, PRIMARY KEY (${key}));
       INSERT INTO t VALUES ('a', 1, 0), ('éé', 2, 0), ('full', 3, 0)`,
      [
        "SET sql_mode = 'PAD_CHAR_TO_FULL_LENGTH'",
        "REPLACE INTO t VALUES ('a', 1, 5)",
        'UPDATE t SET v = v + 1',
        'DELETE a FROM t AS a JOIN t AS b USING (n) WHERE a.n < 3',
      ],
    );
  },
);

test('an upsert whose rows could mix the parts of their primary keys is refused', async () => {
  await at.sql('CREATE TABLE t (a INT, b INT, u INT UNIQUE, PRIMARY KEY (a, b))');
  const upsert = 'INSERT INTO t VALUES (1, 1, 7), (2, 2, 7) ON DUPLICATE KEY UPDATE u = NULL';
  await expectRefused(at, `${upsert}, a = VALUES(a)`, /primary key/);
  await at.undoes(() => at.pool.query(`${upsert}, a = VALUES(a), b = VALUES(b)`));
  await at.undoes(() => at.pool.query(`${upsert}, a = t.a`));
});

test('a statement that could change a cascading key and bring it back is refused', async () => {
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE, v INT);
    CREATE TABLE c (id INT PRIMARY KEY, t INT, u INT,
      FOREIGN KEY (t) REFERENCES t (id) ON UPDATE SET NULL,
      FOREIGN KEY (u) REFERENCES t (u) ON UPDATE SET NULL);
    CREATE TABLE s (id CHAR(1) PRIMARY KEY, v INT);
    CREATE TABLE d (id INT PRIMARY KEY, s CHAR(1), FOREIGN KEY (s) REFERENCES s (id) ON UPDATE SET NULL);
    INSERT INTO t VALUES (1, 7, 0); INSERT INTO c VALUES (1, 1, 7);
    INSERT INTO s VALUES ('a', 0); INSERT INTO d VALUES (1, 'a')`);
  const upsert = (rows: string, column: string) =>
    `INSERT INTO ${rows} ON DUPLICATE KEY UPDATE ${column} = VALUES(${column}), v = VALUES(v)`;
  for (const statement of [
    upsert('t VALUES (2, 7, 0), (1, 7, 0)', 'id'),
    upsert('t VALUES (1, 8, 0), (1, 7, 0)', 'u'),
    upsert("s VALUES ('A', 0), ('a', 0)", 'id'),
    'UPDATE t a JOIN t b USING (id) SET a.u = 8, b.u = 7',
  ]) {
    await expectRefused(at, statement, /cascades to/);
  }
  await at.undoes(async () => {
    await at.pool.query(upsert("s VALUES ('a', 1), ('b', 1)", 'id'));
    await at.pool.query(upsert('t VALUES (1, 7, 1), (1, 7, 2)', 'v'));
  });
});

test('a key that is worked out beforehand does not hide its error from strict mode', async () => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE, v INT);
     CREATE TABLE s (id CHAR(36) CHARSET utf8 PRIMARY KEY)`,
    [
      "INSERT INTO t VALUES ((SELECT '4x'), 1, 0)",
      "INSERT INTO t VALUES (CONCAT(FLOOR(RAND()), 'x'), 1, 0)",
      'REPLACE INTO t VALUES (1, (SELECT 1 / 0), 0)',
      ['INSERT INTO t VALUES ((SELECT ?), (SELECT MAX(1)), 0) ON DUPLICATE KEY UPDATE v = 1', '5'],
      "INSERT INTO t VALUES ((SELECT DATE '2024-02-29'), NULL, 0)",
      "INSERT INTO s VALUES ((SELECT '😀'))",
      ['INSERT INTO s VALUES ((SELECT ?))', 'é'],
    ],
  );
});

test('rows that IGNORE passes over count towards a LIMIT as they do on the server', async () => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE);
     CREATE TABLE c (t INT PRIMARY KEY, FOREIGN KEY (t) REFERENCES t (id));
     INSERT INTO t VALUES (1, 1), (2, 2), (3, 13), (4, 4), (5, 5), (6, 6), (7, 7);
     INSERT INTO c VALUES (1)`,
    [
      'UPDATE IGNORE t SET u = u + 1 ORDER BY id LIMIT 2',
      'DELETE IGNORE FROM t ORDER BY id LIMIT 2',
      'DELETE QUICK IGNORE FROM t WHERE RAND() < 2 ORDER BY id LIMIT 2',
    ],
  );
});

test.for([
  ['utf8mb4_bin', 'a', 'A'],
  ['utf8mb4_unicode_520_ci', '😀', '😁'],
  ['ascii_bin', 'a', 'A'],
  ['utf16_bin', 'e', 'é'],
])('composite keys that only %s tells apart are two rows', async ([collation, one, two]) => {
  const rows = `(1, '${one}', 0), (1, '${two}', 0)`;
  await expectExact(
    at,
    `CREATE TABLE t (id INT, k VARCHAR(4) COLLATE ${collation}, v INT, PRIMARY KEY (id, k));
     INSERT INTO t VALUES ${rows}`,
    ['UPDATE t SET v = 1', `REPLACE INTO t VALUES ${rows}`, 'DELETE FROM t'],
  );
});

const LONG_DOUBLE = '-1.2345678901234567e-100';

test('doubles that differ only in their last digit are two values', async () => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT PRIMARY KEY, u DOUBLE UNIQUE, v INT);
     INSERT INTO t VALUES (1, ${LONG_DOUBLE}, 0), (2, -1.2345678901234569e-100, 0), (3, -1.7976931348623157e308, 0)`,
    [
      ['REPLACE INTO t VALUES (4, ?, 1)', Number(LONG_DOUBLE)],
      'INSERT INTO t VALUES (5, (SELECT -1.7976931348623157e308), 1) ON DUPLICATE KEY UPDATE v = 2',
      'DELETE FROM t WHERE id = 2',
    ],
  );
});

test.for([
  ['VARCHAR(30)', LONG_DOUBLE],
  ['VARCHAR(60) CHARSET utf16', LONG_DOUBLE],
  ['VARBINARY(30)', '-1.0000000000000002e-5'],
  [`DOUBLE DEFAULT ${LONG_DOUBLE}`, 'DEFAULT'],
])('a REPLACE by a long double in a unique %s loses no row', async ([type, value]) => {
  await at.sql(
    `CREATE TABLE t (id INT PRIMARY KEY, u ${type} UNIQUE); INSERT INTO t VALUES (1, ${value})`,
  );
  const replace = `REPLACE INTO t VALUES (2, ${value})`;
  if (value !== 'DEFAULT' && (await isMariadb(at.db)))
    await at.undoes(() => at.pool.query(replace));
  else await expectRefused(at, replace, /cannot be worked out/);
});

const LETTERS = [...'abcdefghijkl'].map((letter) => `'${letter}'`).join();

test.for([
  ['DOUBLE', LONG_DOUBLE],
  ['FLOAT', '-1.2345678e-20'],
  [`ENUM(${LETTERS})`, "'l'"],
  [`SET(${LETTERS})`, "'l'"],
  ['BIGINT(1)', '-9223372036854775808'],
])('a %s key and value come whole through a temporary table', async ([type, value]) => {
  await expectExact(
    at,
    `CREATE TABLE t (id ${type} PRIMARY KEY, c ${type}, n INT); CREATE TABLE u (n INT PRIMARY KEY);
     INSERT INTO t VALUES (${value}, ${value}, 1), (1, 1, 1); INSERT INTO u VALUES (1), (2)`,
    ['UPDATE t JOIN u ON t.n <= u.n SET t.n = 0', 'DELETE FROM t ORDER BY RAND() LIMIT 2'],
  );
});

test("a DELETE that tests a column which it sets to NULL keeps the server's own plan", async () => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT PRIMARY KEY, v INT, parent INT,
       FOREIGN KEY (parent) REFERENCES t (id) ON DELETE SET NULL);
     INSERT INTO t VALUES (1, 0, NULL), (0, 0, 1), (4, 0, 0), (2, 0, 4), (3, 0, 2)`,
    [['DELETE FROM t WHERE parent IN (?, ?, 4) ORDER BY id DESC', 1, 0]],
  );
});

test('an upsert that LAST_INSERT_ID() would move from a negative key is refused', async () => {
  await at.sql('CREATE TABLE t (id BIGINT AUTO_INCREMENT PRIMARY KEY); INSERT INTO t VALUES (-1)');
  const upsert = 'INSERT IGNORE INTO t VALUES (-1) ON DUPLICATE KEY UPDATE id = LAST_INSERT_ID(id)';
  await expectRefused(at, upsert, /primary key/);
});

test('a bound TIME key that could also be read as a date finds its row', async () => {
  await expectExact(
    at,
    `CREATE TABLE t (id TIME(6) PRIMARY KEY, v INT); INSERT INTO t VALUES ('12:00:00', 0)`,
    [
      "SET sql_mode = ''",
      ['REPLACE INTO t VALUES (?, 1), (?, 1)', '12:00:00', '10:11:12'],
      ['INSERT INTO t VALUES (?, 2), (?, 2) ON DUPLICATE KEY UPDATE v = 2', '10:11:12', 123],
    ],
  );
});

test('an upsert from a SELECT that could move its own new rows out of sight is refused', async () => {
  await at.sql(`CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, code INT UNIQUE, n INT);
    CREATE TABLE source (id INT PRIMARY KEY); INSERT INTO source VALUES (1), (2), (3)`);
  const upsert = 'INSERT INTO t (code, n) SELECT 7, id FROM source ON DUPLICATE KEY UPDATE';
  await expectRefused(at, `${upsert} code = 6`, /cannot be known beforehand/);
  await at.undoes(() => at.pool.query(`${upsert} n = 6`));
});
