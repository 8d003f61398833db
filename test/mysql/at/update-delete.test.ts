import { describe, expect, test } from 'vitest';
import { Fixture, isMariadb, undoRecords } from './fixture.js';
import { expectExact, type Step } from './oracle.js';

const at = new Fixture();

const T = `CREATE TABLE t (id INT PRIMARY KEY, v INT, KEY by_v (v));
  INSERT INTO t VALUES (1, 10), (2, 20), (3, 30), (4, NULL);`;
const S = `CREATE TABLE s (sid INT PRIMARY KEY, tid INT, k INT, w INT);
  INSERT INTO s VALUES (1, 1, 5, 0), (2, 1, 5, 0), (3, 2, 6, 0);`;
const FAMILY = `CREATE TABLE p (id INT PRIMARY KEY, code CHAR(2) UNIQUE, v INT);
  CREATE TABLE c (id INT PRIMARY KEY, p INT, FOREIGN KEY (p) REFERENCES p (id) ON DELETE CASCADE ON UPDATE CASCADE);
  CREATE TABLE g (id INT PRIMARY KEY, c INT, FOREIGN KEY (c) REFERENCES c (id) ON DELETE CASCADE);
  CREATE TABLE n (id INT PRIMARY KEY, code CHAR(2), FOREIGN KEY (code) REFERENCES p (code) ON DELETE SET NULL);
  CREATE TABLE r (id INT PRIMARY KEY, p INT, FOREIGN KEY (p) REFERENCES p (id));
  INSERT INTO p VALUES (1, 'a', 0), (2, 'b', 0), (3, 'c', 0); INSERT INTO c VALUES (1, 1), (2, 1), (3, 2);
  INSERT INTO g VALUES (1, 1), (2, 3); INSERT INTO n VALUES (1, 'A'), (2, 'b'); INSERT INTO r VALUES (1, 3);`;

const cases: [title: string, schema: string, ...steps: Step[]][] = [
  [
    'A15: joins and subqueries restore every changed row of each table once',
    T + S,
    ['UPDATE t JOIN s ON s.tid = t.id AND s.k = ? SET t.v = ?, s.w = ?', 5, 11, 12],
    ['UPDATE t a, s b SET v = v + ?, w = 9 WHERE b.tid = a.id AND k > ?', 1, 5],
    ['UPDATE t SET v = ? WHERE id IN (SELECT tid FROM s WHERE k = ?)', 0, 5],
    'UPDATE t LEFT JOIN s ON s.tid = t.id SET t.v = 1, s.w = 2',
    'UPDATE t JOIN (SELECT tid, SUM(k) AS total FROM s GROUP BY tid) AS x ON x.tid = id SET v = total',
    'UPDATE (t AS a JOIN t AS b ON b.id = a.id + 1) SET a.v = 5 WHERE LEFT(b.id, 1) = 2',
    'UPDATE t SET v = 6 WHERE id IN (SELECT 3 UNION SELECT tid FROM s)',
  ],
  [
    'each form of DELETE over several tables works',
    T + S,
    ['DELETE t, s FROM t JOIN s ON s.tid = t.id WHERE k = ?', 5],
    'DELETE FROM a USING t AS a LEFT JOIN s ON s.tid = a.id WHERE s.sid IS NULL AND a.v > 0',
    'DELETE s.* FROM s STRAIGHT_JOIN t FORCE INDEX (PRIMARY) ON t.id = s.tid',
  ],
  [
    'modifiers, hints, aliases, comments, ORDER BY and LIMIT work',
    T,
    'UPDATE LOW_PRIORITY IGNORE t AS a USE INDEX (by_v) SET a.v = DEFAULT WHERE v <=> 10 # where',
    "UPDATE t SET v = 1 WHERE 'it''s; WHERE ? -- ' <> \"\" AND id = 2--1",
    'UPDATE t SET v = id ORDER BY id DESC LIMIT 2',
    ['UPDATE t SET v = v WHERE id = ?', 1],
    'UPDATE t SET id = id, v = 3',
    'UPDATE t SET id = 2, v = 4 WHERE id = 2',
    'UPDATE t SET v = 9 WHERE id = 99',
    'DELETE QUICK IGNORE FROM t WHERE v = 3 ORDER BY id LIMIT 1',
    'DELETE FROM t',
  ],
  [
    'a statement that sets a variable sets it once',
    T,
    'SET @n = 0',
    'UPDATE t SET v = (@n := @n + 1) ORDER BY id DESC',
    'UPDATE t SET v = 0 LIMIT 1',
    'SELECT @n',
  ],
  [
    'A18: a deleted row with generated columns comes back',
    `CREATE TABLE t (id INT PRIMARY KEY, v INT, g INT AS (v * 2) STORED UNIQUE, h INT AS (v + 1) VIRTUAL);
     INSERT INTO t (id, v) VALUES (1, 1), (2, 2)`,
    'DELETE FROM t WHERE id = 1',
    'UPDATE t SET v = 1',
  ],
  [
    'A28: branches that changed one row are undone in reverse order',
    T,
    'INSERT INTO t VALUES (9, 0)',
    'UPDATE t SET v = 1 WHERE id = 9',
    'UPDATE t SET v = 2 WHERE id = 9',
  ],
  [
    'A29: a deleted key can be inserted again',
    T,
    'DELETE FROM t WHERE id = 1',
    'INSERT INTO t VALUES (1, 99)',
  ],
  [
    'a key that is deleted and inserted in another case gets its old spelling back',
    "CREATE TABLE t (id VARCHAR(5) PRIMARY KEY); INSERT INTO t VALUES ('a'), ('b')",
    'BEGIN',
    "DELETE FROM t WHERE id = 'a'",
    "INSERT INTO t VALUES ('A')",
    'COMMIT',
    "REPLACE INTO t VALUES ('B')",
  ],
  [
    'unique values that were shifted or swapped go back',
    'CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)',
    'UPDATE t SET u = u - 1 ORDER BY u',
    'BEGIN',
    'UPDATE t SET u = -1 WHERE id = 1',
    'UPDATE t SET u = 0 WHERE id = 2',
    'UPDATE t SET u = 1 WHERE id = 1',
    'COMMIT',
  ],
  [
    'rows that a delete cascades to or sets to NULL come back',
    FAMILY,
    'UPDATE p SET v = 1',
    'DELETE FROM p WHERE id = 1',
    "REPLACE INTO p VALUES (2, 'b', 5)",
    'DELETE FROM p',
    'DELETE IGNORE FROM p',
  ],
  [
    'a tree that cascades into itself comes back',
    `CREATE TABLE t (id INT PRIMARY KEY, p INT, FOREIGN KEY (p) REFERENCES t (id) ON DELETE CASCADE);
     INSERT INTO t VALUES (1, NULL), (2, 1), (3, 2), (4, 4), (5, NULL), (6, 5)`,
    'DELETE FROM t WHERE id = 5',
    'DELETE FROM t WHERE id IN (1, 3, 4)',
  ],
  [
    'names that need quoting stay names',
    'CREATE TABLE `we``ird; é` (`a b` INT PRIMARY KEY, `order` INT, `1` INT); INSERT INTO `we``ird; é` VALUES (1, 1, 1)',
    'UPDATE `we``ird; é` w SET w.order = 2, `1` = 3 WHERE w.order = 1',
    "SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'",
    `UPDATE "we\`ird; é" SET "order" = 4 WHERE '\\' <> ''`,
  ],
  [
    "a session's limit on selected rows does not cut the images short",
    T,
    'SET sql_select_limit = 1',
    'UPDATE t SET v = 0',
    'INSERT INTO t VALUES (7, 0), (8, 0)',
  ],
  [
    'a wrong UPDATE or DELETE fails with the error that the server gives',
    T + S,
    'UPDATE t SET nope = 1',
    'UPDATE t SET v = 1 WHERE nope = 1',
    'UPDATE t SET v = 1 WHERE id = = 1',
    'UPDATE t SET v = 1 WHERE',
    "UPDATE t SET v = 'text'",
    'UPDATE t SET id = 1',
    'UPDATE t JOIN s SET nope = 1',
    'DELETE FROM nope',
    'DELETE x FROM t',
  ],
];

describe('as on a plain connection, and undone exactly', () => {
  for (const [title, schema, ...steps] of cases) test(title, () => expectExact(at, schema, steps));
});

test('a LIMIT that may pick a parent, where a SELECT would pick its child, loses neither', async () => {
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, p INT, v INT, KEY (v, p),
      FOREIGN KEY (p) REFERENCES t (id) ON DELETE CASCADE);
    INSERT INTO t VALUES (1, NULL, 2), (2, 1, 1)`);
  await at.undoes(() => at.pool.query('DELETE FROM t LIMIT 1'));
});

test('A16: with LIMIT, the image and the lock cover only the changed row', async () => {
  const rows = Array.from({ length: 1000 }, (_, n) => `(${n + 1}, 0)`);
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES ${rows}`);
  await at.undoes(async () => {
    await at.pool.query('DELETE FROM t WHERE v = 0 ORDER BY id DESC LIMIT 1');
    await at.pool.query('UPDATE t SET v = 1 WHERE v = 0 LIMIT 1');
    await at.pool.query('DELETE FROM t WHERE v = 0 LIMIT 1');
    const records = (await undoRecords(at.db)).map((bytes) => JSON.parse(String(bytes)));
    expect(records.map(({ undoItems }) => undoItems[0].beforeImage.rows.length)).toEqual([1, 1, 1]);
    await at.tc.outside(async () => {
      expect(await at.conflicts('UPDATE t SET v = 5 WHERE id = 1')).toBe(true);
      expect(await at.conflicts('UPDATE t SET v = 5 WHERE id BETWEEN 3 AND 999')).toBe(false);
    });
  });
});

test('A17: a random condition is evaluated once, and what it picked is undone', async () => {
  const rows = Array.from({ length: 400 }, (_, n) => `(${n}, 0)`);
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES ${rows}`);
  const [[expected]] = (await at.db.rows('SELECT COUNT(*) FROM t WHERE RAND(7) < 0.5')) as [
    [number],
  ];
  await at.undoes(async () => {
    const [result] = await at.pool.query('UPDATE t SET v = v + 1 WHERE RAND(7) < 0.5');
    expect(result).toMatchObject({ affectedRows: expected });
    await at.pool.execute('DELETE FROM t WHERE v = ? ORDER BY RAND() LIMIT 10', [0]);
    expect(await at.db.rows('SELECT COUNT(*) FROM t')).toEqual([[390]]);
  });
});

test('A19: an automatic timestamp raises no alarm and gets its old value back', async () => {
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, v INT, ts TIMESTAMP(6) DEFAULT NOW(6) ON UPDATE NOW(6));
    INSERT INTO t VALUES (1, 0, '2020-01-01 00:00:00.000001')`);
  await at.undoes(async () => {
    await at.pool.query('INSERT INTO t (id, v) VALUES (2, 0)');
    await at.pool.query('UPDATE t SET v = 1');
    await at.pool.query('UPDATE t SET v = 2, ts = ts');
  });
});

test('a subquery sees the newest rows, as it does in a plain UPDATE', async () => {
  await at.sql(T + S);
  const connection = await at.connection();
  await at.rollBack(async () => {
    await connection.beginTransaction();
    await connection.query('SELECT * FROM s');
    await at.sql('INSERT INTO s VALUES (4, 3, 5, 0)');
    const [result] = await connection.query(
      'UPDATE t SET v = 0 WHERE id IN (SELECT tid FROM s WHERE k = 5)',
    );
    expect(result).toMatchObject({ affectedRows: 2 });
    await connection.commit();
  });
  expect(await at.db.rows('SELECT v FROM t WHERE id IN (1, 3) ORDER BY id')).toEqual([[10], [30]]);
});

describe('every type of column comes back bit for bit', () => {
  const types: [title: string, type: string, ...values: string[]][] = [
    ['A20: TINYINT(1) is not taken for a boolean', 'TINYINT(1)', '5', '-128', '0'],
    ['A20: BIT keeps all its bits', 'BIT(9)', "b'100000001'", '0'],
    ['a wide BIT', 'BIT(64)', '18446744073709551615', '9223372036854775809', '1'],
    ['BIGINT UNSIGNED', 'BIGINT UNSIGNED', '18446744073709551615', '9007199254740993', '0'],
    ['ZEROFILL', 'INT(6) ZEROFILL', '7', '8'],
    ['DECIMAL', 'DECIMAL(65, 30)', `-${'9'.repeat(35)}.${'9'.repeat(30)}`, `0.${'0'.repeat(29)}1`],
    ['FLOAT', 'FLOAT', '1.2345678', '3.4028234e38', '1e-45', '16777217'],
    ['FLOAT with a scale', 'FLOAT(7, 3)', '1.234', '-0.001'],
    [
      'DOUBLE',
      'DOUBLE',
      '0.1e0 + 0.2e0',
      '-1.2345678901234567e-100',
      '-0e0',
      '1.7976931348623157e308',
      '5e-324',
    ],
    ['DATE, with zero and partial dates', 'DATE', "'0000-00-00'", "'2024-02-00'", "'9999-12-31'"],
    ['DATETIME', 'DATETIME(6)', "'2024-03-10 02:30:00.123456'", "'0000-00-00 00:00:00'"],
    [
      'TIMESTAMP',
      'TIMESTAMP(6) NULL',
      "'2024-11-03 01:30:00.000001'",
      '0',
      "'2038-01-18 00:00:00'",
    ],
    ['TIME', 'TIME(3)', "'-838:59:59'", "'-00:00:00.001'"],
    ['YEAR', 'YEAR', '0', '2155', '2000'],
    ['ENUM, with numeric and invalid labels', "ENUM('2', '1', '')", "'1'", "''", "'invalid'"],
    ['SET', "SET('a', 'b', '4')", "'a,4'", "''", "'b'"],
    ['CHAR', 'CHAR(5)', "' a '", "'😀'", "''"],
    ['VARCHAR', 'VARCHAR(20)', "'a  '", "'\\0\\\\''\"\\n?'", "'é😀'"],
    ['text in Latin-1', 'TEXT CHARACTER SET latin1', "X'e9ff81'", "X'c3a9'"],
    ['text in UTF-16', 'VARCHAR(9) CHARACTER SET utf16', "'é😀'", "'a'"],
    ['LONGTEXT', 'LONGTEXT', "REPEAT('é', 40000)", "''"],
    ['BINARY', 'BINARY(3)', "X'00'", "X'ff2000'"],
    ['A24: BLOB keeps its bytes', 'BLOB', "X'00ff80'", "X''"],
    [
      'A24: geometry keeps its bytes and SRID',
      'POINT',
      "ST_GeomFromText('POINT(1.5 2.1)', 4326)",
      'POINT(0.1, 1e-300)',
    ],
    [
      'A21: JSON keeps big numbers, text and null',
      'JSON',
      `'{"n":9007199254740993,"s":"é"}'`,
      "'null'",
      `'[1.0, 1e100, "\\\\u0000"]'`,
    ],
  ];

  async function expectRestored(type: string, values: string[]): Promise<void> {
    const rows = [...values, 'NULL'].map((value, id) => `(${id}, ${value})`);
    await at.sql(`SET sql_mode = ''; CREATE TABLE t (id INT PRIMARY KEY, c ${type});
      INSERT INTO t VALUES ${rows}; CREATE TABLE copy LIKE t; INSERT INTO copy SELECT * FROM t`);
    const connection = await at.connection();
    await connection.query("SET sql_mode = ''");
    await at.undoes(() => connection.query('DELETE FROM t'));
    await at.undoes(() => connection.query('UPDATE t SET c = NULL'));
    await at.undoes(async () => {
      for (const id of rows.keys()) {
        const next = (id + 1) % rows.length;
        await connection.execute(
          'UPDATE t SET c = (SELECT c FROM copy WHERE id = ?) WHERE id = ?',
          [next, id],
        );
      }
    });
  }

  async function expectRestoredAsKey(type: string): Promise<void> {
    await at.sql(`CREATE TABLE keyed (c ${type.replace(' NULL', ' DEFAULT 0')} PRIMARY KEY, v INT);
      INSERT INTO keyed SELECT c, id FROM t WHERE c IS NOT NULL`);
    await at.undoes(() => at.pool.query('UPDATE keyed SET v = v + 1'));
    await at.undoes(() => at.pool.query('DELETE FROM keyed'));
  }

  for (const [title, type, ...values] of types) {
    test(title, async () => {
      await expectRestored(type, values);
      if (!/TEXT|BLOB|POINT|JSON/.test(type)) await expectRestoredAsKey(type);
    });
  }

  test("the server's own types", async () => {
    if (await isMariadb(at.db))
      await expectRestored('INET6', ["'::ffff:1.2.3.4'", "'2001:db8::1'"]);
    else
      await expectRestored('GEOMETRYCOLLECTION', [
        "ST_GeomFromText('GEOMETRYCOLLECTION(POINT(1 2))')",
      ]);
  });

  test('an invisible column, where the server has them', async () => {
    const [[version]] = (await at.db.rows('SELECT VERSION()')) as [[string]];
    // MySQL has had them since 8.0.23.
    const invisible = /^8\.0\.(1?\d|2[0-2])\b/.test(version) ? '' : 'INVISIBLE';
    await expectExact(
      at,
      `CREATE TABLE t (h INT ${invisible} DEFAULT 1, id INT PRIMARY KEY); INSERT INTO t (h, id) VALUES (5, 1), (6, 2)`,
      ['UPDATE t SET h = 0 WHERE id = 1', 'DELETE FROM t', 'INSERT INTO t VALUES (3)'],
    );
  });
});

test('A23: times written in one zone are restored to the microsecond from another', async () => {
  await at.sql(`CREATE TABLE t (s TIMESTAMP(6) PRIMARY KEY DEFAULT NOW(6), d DATETIME(6), u TIMESTAMP(6) NULL);
    INSERT INTO t VALUES ('2024-01-01 01:00:00.123456', '2024-01-01 02:00:00.123456', '2024-01-01 03:00:00.123456')`);
  const connection = await at.connection(await at.atPool({ timezone: '+08:00' }));
  await connection.query("SET time_zone = '+08:00'");
  await at.undoes(async () => {
    await connection.execute('UPDATE t SET d = ?, u = ?', [new Date(), new Date()]);
    await connection.query("INSERT INTO t (s) VALUES ('2024-06-01 00:00:00.5')");
  });
});
