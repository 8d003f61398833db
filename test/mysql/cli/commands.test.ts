import { expect, onTestFinished, test } from 'vitest';
import { explainDatabaseError } from '../../../src/cli/database-error.js';
import { expectRefusal, quorate } from '../../support/cli.js';
import { createScratchDatabase } from '../../support/database/scratch.js';

async function emptyDatabase() {
  const database = await createScratchDatabase({ init: false });
  onTestFinished(() => database.drop());
  return database;
}

test('db init creates the tables that --print shows, and keeps their rows when run again', async () => {
  const [initialized, migrated] = [await emptyDatabase(), await emptyDatabase()];
  const first = await quorate(['db', 'init', initialized.url]);
  expect(first).toMatchObject({ code: 0, stdout: expect.stringContaining(initialized.name) });
  await initialized.plain.query("INSERT INTO undo_log VALUES (1, 'x', '', '', 0, NOW(), NOW())");
  const again = await quorate(['db', 'init'], { env: { QUORATE_MYSQL_URL: initialized.url } });
  expect(again.code).toBe(0);
  expect(await initialized.rows('SELECT xid FROM undo_log')).toEqual([['x']]);

  await migrated.plain.query((await quorate(['db', 'init', '--print'])).stdout);
  for (const sql of ['SHOW TABLES', 'SHOW CREATE TABLE undo_log']) {
    expect(await migrated.rows(sql)).toEqual(await initialized.rows(sql));
  }
});

test('a wrong database, password or URL gets its cure, and the password is not shown', async () => {
  const { url, name } = await emptyDatabase();
  const stranger = Object.assign(new URL(url), {
    username: 'nobody',
    password: 'hunter2',
    search: 'allowPublicKeyRetrieval=true',
  }).href;
  const results = await Promise.all([
    quorate(['db', 'init', `${url}_absent`]),
    quorate(['db', 'init', stranger]),
    quorate(['demo', '--mysql', stranger]),
    quorate(['db', 'init', 'root:hunter2@localhost']),
    quorate(['demo', '--mysql', 'root:hunter2@localhost']),
  ]);
  const [absent, denied, demoDenied, malformed, demoMalformed] = results;
  expectRefusal(absent, `${name}_absent`, 'CREATE DATABASE');
  for (const result of [denied, demoDenied])
    expectRefusal(result, 'Check the user and the password');
  for (const result of [malformed, demoMalformed]) expectRefusal(result, 'mysql://user:password@');
  expect(JSON.stringify(results)).not.toContain('hunter2');
});

test("MySQL 8.4's other answer to an unknown user, which comes at random, gets the same cure", () => {
  const answer = new Error("Plugin 'mysql_native_password' is not loaded");
  expect(() =>
    explainDatabaseError(Object.assign(answer, { code: 'ER_PLUGIN_IS_NOT_LOADED' })),
  ).toThrow('Check the user and the password');
});

test('the demo runs in AT mode in databases of its own, and drops them', async () => {
  const database = await emptyDatabase();
  const { code, stdout, stderr } = await quorate(['demo', '--mysql', database.url]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toContain('Committed. Alice has 900 and Bob has 1100.');
  expect(stdout).toContain('Rolled back, in both places. Alice has 900 and Bob has 1100.');

  const used = stdout.match(/quorate_demo_\w+/g);
  expect(used).toHaveLength(2);
  const left = 'SELECT schema_name FROM information_schema.schemata WHERE schema_name IN (?)';
  expect(await database.rows(left, [used])).toEqual([]);
  expect(await database.rows('SHOW TABLES')).toEqual([]);
});
