// The server chooses the type of a bound value, so a key may not be what we worked out for it.
import { expect, test } from 'vitest';
import { dump, failsWith, Fixture } from './fixture.js';
import { expectExact } from './oracle.js';

const at = new Fixture();
const MOMENT = new Date('2020-06-01T08:30:00.250Z');
const LATER = '2021-01-01 00:00:01';

const OVERWRITES = {
  REPLACE: (rows: string) => `REPLACE INTO t (n, code) ${rows}`,
  upsert: (rows: string) => `INSERT INTO t (n, code) ${rows} ON DUPLICATE KEY UPDATE n = 9`,
};

// MySQL or MariaDB stores each code otherwise than our query gives it. A new row can then be found
// by a unique n, or not at all.
const DOUBTFUL = [
  ['INT', 'VARCHAR(40)', 'VALUES (1, ?), (2, ?)', MOMENT, LATER],
  ['INT', 'VARCHAR(40)', 'VALUES (1, ? + 1), (2, ?)', '12.5', LATER],
  ['INT', 'DATETIME(3)', 'SELECT 1, ? UNION ALL SELECT 2, ?', MOMENT, LATER],
  ['INT UNIQUE', 'VARCHAR(40)', "SELECT 1, CONCAT(?, '')", MOMENT],
] as const;

for (const [name, statementFor] of Object.entries(OVERWRITES)) {
  test.for(DOUBTFUL)(`${name} of (%s, %s) by %s is undone or refused`, async (row) => {
    const [n, code, rows, ...values] = row;
    await at.sql(`CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, n ${n}, code ${code} UNIQUE)`);
    const connection = await at.connection();
    const write = () => connection.execute(statementFor(rows), values);
    async function expectNoTrace() {
      const before = await dump(at.db);
      const undo = new Error('Undo it');
      const thrown = await at.tc
        .transaction(async () => {
          await write();
          throw undo;
        })
        .catch((error) => error);
      if (thrown !== undo) expect(thrown).toMatchObject(failsWith('UNSUPPORTED_SQL', /key/));
      expect(await dump(at.db)).toEqual(before);
    }

    await expectNoTrace();
    // Now it has rows to meet, by their codes alone.
    await write();
    await at.sql('UPDATE t SET n = -n');
    await expectNoTrace();
  });

  test(`${name} with keys computed from bound values may repeat a key and meet old rows`, async () => {
    await expectExact(
      at,
      `CREATE TABLE t (n INT, code VARCHAR(9) PRIMARY KEY); INSERT INTO t VALUES (1, 'a')`,
      [[statementFor('VALUES (2, LOWER(?)), (3, LOWER(?)), (4, LOWER(?))'), 'A', 'B', 'b']],
    );
  });
}

test('the type bound in one statement does not carry over to the key of the next', async () => {
  await expectExact(
    at,
    `CREATE TABLE a (id INT PRIMARY KEY, code VARCHAR(40) UNIQUE); CREATE TABLE b LIKE a;
     INSERT INTO b VALUES (1, '1.50')`,
    [
      ['REPLACE INTO a SELECT 2, ?', 7],
      ['REPLACE INTO b SELECT 2, ?', '1.50'],
    ],
  );
});
