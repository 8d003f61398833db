import { describe, expect, test } from 'vitest';
import { Fixture, isMariadb } from './fixture.js';
import { expectExact, expectRefused, type Step } from './oracle.js';

const at = new Fixture();

const T = 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 10);';
const AUTO = `CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, u INT UNIQUE, v INT DEFAULT 7);
  INSERT INTO t VALUES (1, 1, 0), (2, 2, 0);`;
const SOURCE =
  'CREATE TABLE s (id INT PRIMARY KEY, v INT); INSERT INTO s VALUES (1,1), (2,2), (3,2);';

const cases: [title: string, schema: string, ...steps: Step[]][] = [
  [
    'A01: rows with a composite, partly generated key are removed',
    'CREATE TABLE t (id INT AUTO_INCREMENT, k CHAR(4), v INT, PRIMARY KEY (id, k), UNIQUE (id))',
    "INSERT INTO t (k, v) VALUES ('a', 1), ('b', 2)",
  ],
  [
    'A05: a quoted key column in another case is recognised',
    T,
    'INSERT INTO t (`ID`, `v`) VALUES (2, 1)',
  ],
  [
    'A07: every row of an insert is removed, whatever the auto-increment step',
    AUTO,
    'SET auto_increment_increment = 5, auto_increment_offset = 3',
    'INSERT INTO t (v) VALUES (1), (2), (3)',
    'INSERT INTO t (id, v) VALUES (NULL, 1), (0, 2), (DEFAULT, 3)',
    'INSERT INTO t (id, v) VALUES (90, 1), (NULL, 2)',
    'INSERT INTO t (id, u) VALUES (NULL, 31), (190, 32), (NULL, 33)',
  ],
  [
    "A09: insertId and LAST_INSERT_ID() give the business row's id",
    AUTO,
    ['INSERT INTO t (v) VALUES (?)', 5],
    'INSERT INTO t (u) VALUES (LAST_INSERT_ID() + 100)',
    'UPDATE t SET v = LAST_INSERT_ID(v + 41) WHERE id = 1',
  ],
  [
    'A10: an upsert that updated a row is undone by restoring it',
    T,
    'INSERT INTO t VALUES (1, 11), (2, 20) ON DUPLICATE KEY UPDATE v = VALUES(v)',
  ],
  [
    'A11: an upsert meets no row through NULL, and may assign its key to itself',
    'CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE, v INT); INSERT INTO t VALUES (1,NULL,0), (2,7,0)',
    'INSERT INTO t VALUES (3, NULL, 1), (4, 7, 1) ON DUPLICATE KEY UPDATE v = 1',
    'INSERT INTO t VALUES (2, 7, 5) ON DUPLICATE KEY UPDATE id = VALUES(id), v = 5',
  ],
  [
    'A12: undoing INSERT IGNORE keeps the row that was there',
    T,
    'INSERT IGNORE INTO t VALUES (1, 99)',
    'INSERT IGNORE INTO t VALUES (1, 99), (2, 20)',
  ],
  [
    'A13: both rows that a REPLACE overwrote come back',
    'CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE); INSERT INTO t VALUES (1, 1), (2, 2)',
    'REPLACE INTO t VALUES (1, 2)',
  ],
  [
    'A22: a key beyond 2^53 is told from its neighbour',
    'CREATE TABLE t (id BIGINT PRIMARY KEY, d DECIMAL(30, 6)); INSERT INTO t VALUES (9007199254740992, 1)',
    'INSERT INTO t VALUES (9007199254740993, 13.37)',
    ['INSERT INTO t VALUES (?, ?)', '9007199254740995', 13.37],
  ],
  [
    'A26: rows that refer to each other are removed',
    'CREATE TABLE t (id INT PRIMARY KEY, p INT, FOREIGN KEY (p) REFERENCES t (id))',
    'INSERT INTO t VALUES (1, NULL), (2, 1)',
  ],
  [
    'every way to write the rows of an INSERT works',
    AUTO,
    'INSERT INTO t () VALUES ()',
    'INSERT INTO t VALUES (), ()',
    'INSERT t VALUE (20, DEFAULT, DEFAULT)',
    'INSERT LOW_PRIORITY INTO t SET u = 21, t.v = u + 1',
    "/* who */ INSERT /*+ hint */ INTO `t`(id)VALUES('30'),(-31),(4*8),(0x21) -- why\n;",
    ['INSERT INTO t (id, u) VALUES (?, ?), (? + 1, NULL)', 40, 40, 40],
    'INSERT INTO t (id) VALUES ((SELECT 50))',
    "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'",
    'INSERT INTO t (id) VALUES (0)',
  ],
  [
    'an unsigned auto-increment key beyond 2^63 is found',
    'CREATE TABLE t (id BIGINT UNSIGNED AUTO_INCREMENT PRIMARY KEY) AUTO_INCREMENT = 9223372036854775811',
    'INSERT INTO t VALUES (NULL), (NULL)',
  ],
  [
    'upserts work on any unique key, with generated ids',
    AUTO,
    ['INSERT INTO t (u, v) VALUES (?, ?) ON DUPLICATE KEY UPDATE v = v + ?', 1, 5, 3],
    'INSERT INTO t (u) VALUES (2) ON DUPLICATE KEY UPDATE id = LAST_INSERT_ID(id)',
    'INSERT INTO t (u) VALUES (2), (8), (NULL), (8) ON DUPLICATE KEY UPDATE v = v + 1',
    'INSERT INTO t (u) VALUES (9), (9) ON DUPLICATE KEY UPDATE u = u + 100',
    'INSERT INTO t (u) VALUES (1), (2) ON DUPLICATE KEY UPDATE v = v + 1',
    'INSERT IGNORE INTO t (u) VALUES (1), (NULL), (2), (12)',
    'INSERT IGNORE INTO t (id, u) VALUES (1, 0) ON DUPLICATE KEY UPDATE u = 2',
    'REPLACE INTO t (u) VALUES (1), (NULL), (1)',
  ],
  [
    'an upsert meets a row by collation, by prefix, by default and by a key of mixed types',
    `CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR(20) COLLATE utf8mb4_unicode_ci UNIQUE,
       url VARCHAR(50), tenant VARCHAR(5) NOT NULL DEFAULT 'main', day DATE, kind ENUM('a', 'b'), n INT,
       UNIQUE (url(4)), UNIQUE (tenant, day, kind));
     INSERT INTO t (id, name, url, day, kind, n) VALUES (1, 'Zoë', 'httpX', '2024-01-02', 'b', 0)`,
    ['INSERT INTO t (id, name) VALUES (2, ?) ON DUPLICATE KEY UPDATE n = n + 1', 'ZOE '],
    "INSERT INTO t (id, url) VALUES (3, 'httpY') ON DUPLICATE KEY UPDATE n = n + 1",
    "INSERT INTO t (id, day, kind) VALUES (4, 20240102, 'b') ON DUPLICATE KEY UPDATE n = n + 1",
    "REPLACE INTO t (id, day, kind) VALUES (5, '2024-1-2', 1)",
  ],
  [
    'a number in a text key does not stand for other spellings of it',
    "CREATE TABLE t (id VARCHAR(5) PRIMARY KEY); INSERT INTO t VALUES ('05'), ('5x')",
    ['INSERT INTO t VALUES (?)', 5],
  ],
  [
    'binary, decimal and time keys are found as the server stores them',
    `CREATE TABLE t (b BINARY(4), d DECIMAL(5, 1), s TIMESTAMP(2), v INT, PRIMARY KEY (b, d, s))`,
    ['INSERT INTO t VALUES (?, ?, ?, 1)', Buffer.from([0xff]), 1.25, '2024-05-06 07:08:09.129'],
    "INSERT INTO t VALUES (X'ff', 1.3, '2024-05-06 07:08:09.129', 1) ON DUPLICATE KEY UPDATE v = 2",
  ],
  [
    'INSERT ... SELECT works with explicit and with generated keys',
    AUTO + SOURCE,
    ['INSERT INTO t (id, v) SELECT id + ?, v FROM s WHERE v > ?', 10, 1],
    'INSERT INTO t (id, v) (SELECT id + 20, id FROM s ORDER BY id DESC LIMIT 2)',
    'INSERT INTO t (id) SELECT 30 UNION ALL SELECT id + 30 FROM s',
    'INSERT INTO t (id, v) SELECT id + 100, v FROM t',
    'INSERT IGNORE INTO t (id, v) SELECT * FROM s',
    'INSERT INTO t (id, v) SELECT v, COUNT(*) FROM s GROUP BY v ON DUPLICATE KEY UPDATE t.v = 77',
    'REPLACE INTO t (id, u) SELECT id, id + 1 FROM s',
    'INSERT INTO t (v) SELECT v FROM s',
    'INSERT INTO t (v) SELECT v FROM s WHERE FALSE',
  ],
  [
    'an upsert sees what its own local transaction has written',
    T,
    'BEGIN',
    'INSERT INTO t VALUES (2, 0)',
    'INSERT INTO t VALUES (2, 0) ON DUPLICATE KEY UPDATE v = 0',
    'DELETE FROM t WHERE id = 1',
    'REPLACE INTO t VALUES (1, 5), (2, 5)',
    'COMMIT',
  ],
  [
    'a wrong INSERT fails with the error that the server gives',
    AUTO,
    'INSERT INTO t VALUES (3, 3, 3), (1, 9, 9)',
    'INSERT INTO t (nope) VALUES (1)',
    'INSERT INTO t (id) VALUES (nope)',
    'INSERT INTO nope VALUES (1)',
    'INSERT INTO t VALUES (1)',
    'INSERT INTO t (id) VALUES (99999999999)',
    'INSERT INTO t (id, v) SELECT 1',
    'INSERT INTO t VALUES (1, ',
    'INSRT INTO t VALUES (1)',
  ],
];

describe('as on a plain connection, and undone exactly', () => {
  for (const [title, schema, ...steps] of cases) test(title, () => expectExact(at, schema, steps));
});

test('A08: rows whose keys a function makes are removed', async () => {
  await at.sql('CREATE TABLE t (id CHAR(36) PRIMARY KEY, at DATETIME(6) UNIQUE)');
  await at.undoes(async () => {
    await at.pool.query('INSERT INTO t (id) VALUES (UUID()), (UUID())');
    await at.pool.execute('REPLACE INTO t VALUES (CONCAT(?, LEFT(UUID(), 8)), NOW(6))', ['x']);
    expect(await at.db.rows('SELECT COUNT(*) FROM t')).toEqual([[3]]);
  });
});

test("each server's own forms of INSERT work", async () => {
  const steps = (await isMariadb(at.db))
    ? [
        'ALTER TABLE t ADD k UUID UNIQUE, ADD h INT INVISIBLE DEFAULT 3;',
        ...[1, 2].map(
          (n) =>
            `INSERT INTO t VALUES (${n + 4}, 0, 'A0EEBC999C0B4EF8BB6D6BB9BD380A11') ON DUPLICATE KEY UPDATE v = VALUE(v) + 1`,
        ),
      ]
    : ['', 'INSERT INTO t (id) WITH c AS (SELECT 5 AS n) SELECT n FROM c'];
  await expectExact(at, T + steps[0], steps.slice(1));
});

test('upserts of absent keys from many transactions at once do not deadlock', async () => {
  await at.sql('CREATE TABLE t (id INT PRIMARY KEY, v INT DEFAULT 7)');
  const upsert = 'INSERT INTO t (id) VALUES (?) ON DUPLICATE KEY UPDATE v = v + 1';
  await Promise.all(
    Array.from({ length: 40 }, (_, n) => at.tc.transaction(() => at.pool.query(upsert, [10 + n]))),
  );
  expect(await at.db.rows('SELECT COUNT(*) FROM t WHERE v = 7')).toEqual([[40]]);
});

test.each([
  'REPLACE INTO t (v, id) VALUES (LAST_INSERT_ID(2), LAST_INSERT_ID())',
  'REPLACE INTO t (v, id) VALUES (LAST_INSERT_ID(2), @@identity)',
  'REPLACE INTO t VALUES (0, 1), (LAST_INSERT_ID(LAST_INSERT_ID() + 1), 1)',
  'INSERT INTO t VALUES (0, 1), (LAST_INSERT_ID(), 1) ON DUPLICATE KEY UPDATE v = LAST_INSERT_ID(2)',
  'INSERT INTO t SELECT IFNULL(@n, 0), 1 FROM two ON DUPLICATE KEY UPDATE v = (@n := 2)',
])('a key that its own statement can change is refused: %s', async (statement) => {
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (0, 0);
    CREATE TABLE two (id INT PRIMARY KEY); INSERT INTO two VALUES (1), (2)`);
  await expectRefused(at, statement, /cannot be (worked out|known)/);
});

test('an upsert of one row may take its key from LAST_INSERT_ID(), and then set that', async () => {
  await expectExact(at, 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (0, 0)', [
    'INSERT INTO t VALUES (LAST_INSERT_ID(), 1) ON DUPLICATE KEY UPDATE v = LAST_INSERT_ID(2)',
  ]);
});
