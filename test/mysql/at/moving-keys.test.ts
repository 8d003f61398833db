// An INSERT's keys are worked out before it runs. Here they are different by the time that it does.
import { expect, onTestFinished, test, vi } from 'vitest';
import { StatementRun } from '../../../src/mysql/at/statements/run.js';
import { dump, Fixture } from './fixture.js';
import { expectRefused } from './oracle.js';

const at = new Fixture();
const TABLES = `CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 0);
  CREATE TABLE s (id INT PRIMARY KEY); INSERT INTO s VALUES (1)`;

/** Acts in the gap between our own queries and the caller's next statement. */
function justBeforeNextWrite(act: (run: StatementRun) => Promise<unknown>): void {
  const { send } = StatementRun.prototype;
  const spy = vi
    .spyOn(StatementRun.prototype, 'send')
    .mockImplementationOnce(async function (text) {
      await act(this);
      return send.call(this, text);
    });
  onTestFinished(() => spy.mockRestore());
}

test.each([
  'INSERT INTO t SELECT UNIX_TIMESTAMP(), 5 FROM s ON DUPLICATE KEY UPDATE v = v + 1',
  'REPLACE INTO t SELECT UNIX_TIMESTAMP(), 5',
  'INSERT INTO t SELECT UNIX_TIMESTAMP(), 5',
])('the clock ticks just before: %s', async (statement) => {
  await at.sql(TABLES);
  const connection = await at.connection();
  await connection.query('SET timestamp = 1');
  justBeforeNextWrite(({ link }) => link.run('SET timestamp = 2'));
  await at.undoes(() => connection.query(statement));
});

test('the clock ticks past a key that the same local transaction has inserted', async () => {
  await at.sql(TABLES);
  const connection = await at.connection();
  await at.undoes(async () => {
    await connection.query('SET timestamp = 2');
    await connection.beginTransaction();
    await connection.query('INSERT INTO t VALUES (2, 0)');
    justBeforeNextWrite(({ link }) => link.run('SET timestamp = 3'));
    await connection.query('INSERT INTO t SELECT UNIX_TIMESTAMP(), 5');
    await connection.commit();
  });
});

test.each([
  ['t VALUES (2, 0)', 'INSERT INTO t SELECT MAX(id) + 1, 5 FROM t'],
  ['s VALUES (2)', 'REPLACE INTO t SELECT MAX(id), 5 FROM s'],
])('under READ COMMITTED, someone inserts into %s just before: %s', async (row, statement) => {
  await at.sql(TABLES);
  const connection = await at.connection();
  await connection.query('SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED');
  let before: unknown;
  justBeforeNextWrite(async () => {
    await at.sql(`INSERT INTO ${row}`);
    before = await dump(at.db);
  });
  expect(await at.rollBack(() => connection.query(statement))).toBe('rolled-back');
  expect(await dump(at.db)).toEqual(before);
});

test('an overwrite is refused if an allowed trigger could give its row another key', async () => {
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY, code INT UNIQUE, v INT);
    INSERT INTO t VALUES (1, 10, 0);
    CREATE TRIGGER plain BEFORE INSERT ON t FOR EACH ROW SET NEW.v = IFNULL(NEW.v, 7)`);
  const pool = await at.atPool({}, { allowTriggers: ['t'] });
  await at.undoes(() => pool.query('REPLACE INTO t VALUES (2, 10, 1)'));
  await at.sql('CREATE TRIGGER tens BEFORE INSERT ON t FOR EACH ROW SET new.`Code` = 10');
  await expectRefused(at, 'REPLACE INTO t VALUES (2, 11, 1)', /trigger.*code/, pool);
});
