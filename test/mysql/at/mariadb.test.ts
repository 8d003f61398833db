// What only MariaDB has: sequences, packages, and sql_modes that change functions and quoting.
import { beforeEach, expect, test } from 'vitest';
import { Fixture, isMariadb } from './fixture.js';
import { expectExact, expectRefused } from './oracle.js';

const at = new Fixture();
const COUNTER = 'CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 0)';

beforeEach(async ({ skip }) => skip(!(await isMariadb(at.db)), 'MySQL has none of these'));

async function poolIn(mode: string) {
  const pool = await at.atPool();
  pool.pool.on('connection', (connection) => connection.query('SET sql_mode = ?', [mode]));
  return pool;
}

test.each(['ORACLE', 'EMPTY_STRING_IS_NULL'])('under %s, empty text comes back', async (mode) => {
  await expectExact(
    at,
    `CREATE TABLE t (id INT PRIMARY KEY, c CHAR(4), v VARCHAR(4));
     INSERT INTO t VALUES (1, '', ''), (2, NULL, NULL)`,
    [`SET sql_mode = '${mode}'`, 'DELETE FROM t'],
  );
});

test('under ORACLE, a blank key is found by its prefix', async () => {
  await expectExact(
    at,
    `CREATE TABLE t (k CHAR(4), v INT, PRIMARY KEY (k(2))); INSERT INTO t VALUES ('', 0), ('a', 0)`,
    ["SET sql_mode = 'ORACLE'", "REPLACE INTO t VALUES (' ', 1), ('a', 1)"],
  );
});

test('under ORACLE, a key from a sequence is drawn once', async () => {
  await at.sql(COUNTER);
  const { name, plain } = await at.database({ init: false });
  await plain.query('CREATE SEQUENCE s');
  const pool = await poolIn('ORACLE');
  await at.undoes(() => pool.query(`REPLACE INTO t VALUES (${name}.s.nextval, 1)`));
});

test.each(['LASTVAL(s)', 'PREVIOUS VALUE FOR s', 's.currval'])(
  'a key of %s is refused beside what moves the sequence on',
  async (last) => {
    await at.sql(COUNTER);
    await at.sql('CREATE SEQUENCE s; DO NEXTVAL(s)');
    const statement = `REPLACE INTO t (v, id) VALUES (0, 1), (NEXTVAL(s), IFNULL(${last}, 1))`;
    await expectRefused(at, statement, /cannot be worked out/, await poolIn('ORACLE'));
  },
);

test.each(["ENCRYPT('a')", '@@timestamp'])('an upsert evaluates a key of %s once', async (key) => {
  await at.sql('CREATE TABLE t (k VARCHAR(40) PRIMARY KEY)');
  await at.undoes(() => at.pool.query(`REPLACE INTO t VALUES ('a'), (${key})`));
});

test('under ORACLE, a blank key has the same lock as under any other mode', async () => {
  await at.sql("CREATE TABLE t (k VARCHAR(4) PRIMARY KEY, v INT); INSERT INTO t VALUES (' ', 0)");
  const pool = await poolIn('ORACLE');
  const holder = await at.hold(() => pool.query('UPDATE t SET v = 1'));
  expect(await at.conflicts('UPDATE t SET v = 2')).toBe(true);
  await holder.commit();
});

test('a function in a package is refused, as any stored function is', async () => {
  await at.sql(`${COUNTER}; SET sql_mode = 'ORACLE'`);
  await at.sql('CREATE PACKAGE tools AS FUNCTION bump RETURN INT; END');
  await at.sql(`CREATE PACKAGE BODY tools AS
    FUNCTION bump RETURN INT AS BEGIN UPDATE t SET v = v + 1; RETURN 1; END; END`);
  await at.sql('SET sql_mode = DEFAULT');
  const pool = await poolIn('ORACLE');
  await expectRefused(at, 'SELECT tools.bump()', /stored function tools.bump/, pool);
  await expectRefused(at, `SELECT ${at.db.name}.tools.bump()`, /stored function tools.bump/, pool);
});

test('under MSSQL, a name in square brackets hides no stored function', async () => {
  await at.sql(COUNTER);
  await at.sql('CREATE FUNCTION bump() RETURNS INT BEGIN UPDATE t SET v = v + 1; RETURN 1; END');
  await expectRefused(at, 'SELECT [bump]()', /square bracket/, await poolIn('MSSQL'));
});
