import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect, test, vi } from 'vitest';
import {
  createAtPool,
  createDriver,
  createXaPool,
  initDatabase,
} from '../../../src/mysql/index.js';
import { callAdmin } from '../../../src/server/admin/admin-client.js';
import { eventually } from '../../support/eventually.js';
import { failsWith, Fixture } from './fixture.js';

const at = new Fixture({ nodes: 1 });
const SECRET = randomBytes(8).toString('hex');
const POOLS = [createAtPool, createXaPool];

/** All that a logger could show of the error that this ends with. */
async function failure(action: () => unknown): Promise<string> {
  const outcome = await (async () => action())().catch((error) => error);
  expect(outcome).toBeInstanceOf(Error);
  return inspect(outcome, { depth: null, showHidden: true });
}

/** Keeps a broken check from reaching whatever listens at mysql2's default address. */
function forbidConnections() {
  const connect = vi.spyOn(Socket.prototype, 'connect').mockImplementation(() => {
    throw new Error('A connection was made.');
  });
  at.defer(() => connect.mockRestore());
}

test('options that name no server are refused before any connection is made', async () => {
  forbidConnections();
  const unnamed = [undefined, '', {}, { uri: undefined }, { uri: '', database: 'a' }, 'mysql:///a'];
  for (const create of POOLS) {
    for (const options of unnamed) {
      await expect(create(at.tc, options as never)).rejects.toMatchObject(
        failsWith('INVALID_ARGUMENT', /No database server is named/),
      );
    }
  }
});

test('a pool, the URL of another kind of server, or no URL is refused with that cause', async () => {
  forbidConnections();
  const foreign = at.db.url.replace(/^\w+/, 'postgres');
  const onlyMysql = failsWith('INVALID_ARGUMENT', /Only MySQL and MariaDB/);
  for (const create of POOLS) {
    await expect(create(at.tc, foreign)).rejects.toMatchObject(onlyMysql);
    await expect(create(at.tc, at.pool as never)).rejects.toMatchObject(
      failsWith('INVALID_ARGUMENT', /cannot be wrapped/),
    );
  }
  await expect(initDatabase(foreign)).rejects.toMatchObject(onlyMysql);
  await expect(initDatabase(undefined as never)).rejects.toMatchObject(
    failsWith('INVALID_ARGUMENT', /must name a server and a database/),
  );
});

test('a URL may start with mariadb://', async () => {
  const { database } = await initDatabase(at.db.url.replace(/^\w+/, 'mariadb'));
  expect(database).toBe(at.db.name);
});

test('a broken URL, or one in the wrong place, is refused without showing its password', async () => {
  forbidConnections();
  const { host } = new URL(at.db.url);
  const url = `mysql://ada:${SECRET}@${host}/a`;
  const broken = [
    `ada:${SECRET}@${host}/a`,
    ...['/', '#', '?', '%'].flatMap((mark) => [
      `mysql://ada:x${mark}x${SECRET}@${host}/a`,
      `mysql://ada:1${mark}x${SECRET}@${host}/a`,
    ]),
  ];
  const misplaced = [url, new URL(url), { uri: url }, { host, password: SECRET }] as never[];
  const actions = [
    ...broken.flatMap((uri) => [
      ...POOLS.map((create) => () => create(at.tc, { uri })),
      () => initDatabase(uri),
      () => createDriver(at.pool).createPool(uri),
    ]),
    ...misplaced.flatMap((value) => [
      ...POOLS.map((create) => () => create(value, at.db.url)),
      () => createDriver(value),
    ]),
    ...POOLS.map((create) => () => create(at.tc, at.db.url, url as never)),
    () => createDriver(at.pool).createConnection(url),
  ];
  for (const action of actions) {
    const shown = await failure(action);
    expect(shown).toContain('INVALID_ARGUMENT');
    expect(shown).not.toContain(SECRET);
  }
});

test('a password reaches no error and nothing in the cluster, even when phase two is locked out', async () => {
  const url = new URL(at.db.url);
  [url.username, url.password] = [at.db.name.slice(-20), `Pw-${SECRET}`];
  const options = { uri: url.href, allowPublicKeyRetrieval: true };
  const seen = [await failure(() => initDatabase(url.href))];
  for (const create of POOLS) seen.push(await failure(() => create(at.tc, options)));

  const user = `'${url.username}'@'%'`;
  await at.sql(`CREATE TABLE t (id INT PRIMARY KEY); CREATE USER ${user} IDENTIFIED BY '${url.password}';
    GRANT ALL ON *.* TO ${user}`);
  at.defer(() => at.sql(`DROP USER ${user}`));
  await at.pool.end();
  const pools = await Promise.all(POOLS.map((create) => create(at.tc, options)));
  for (const pool of pools) at.defer(() => pool.end());
  const tx = await at.tc.begin();
  await at.tc.join(tx.xid, async () => {
    for (const [id, pool] of pools.entries()) {
      await pool.query('INSERT INTO t VALUES (?)', [id]);
      seen.push(await failure(() => pool.query('INSERT INTO t VALUES (?)', [id])));
    }
  });

  await at.sql(`ALTER USER ${user} IDENTIFIED BY 'Changed-1'`);
  const threads = 'SELECT id FROM information_schema.processlist WHERE user = ?';
  for (const [id] of await at.db.rows(threads, [url.username])) await at.sql(`KILL ${id}`);
  await tx.rollback({ waitMs: 0 });
  const { address, dataDir } = at.cluster.nodes[0]!;
  await eventually(async () => {
    seen.push(JSON.stringify(await callAdmin(address, 'showTransaction', { xid: tx.xid }, 30_000)));
    expect(seen.at(-1)).toMatch(/Access denied/);
  });
  await at.sql(`ALTER USER ${user} IDENTIFIED BY '${url.password}'`);
  expect(await at.tc.waitFor(tx.xid)).toBe('rolled-back');

  const stored = readdirSync(dataDir, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => readFileSync(join(entry.parentPath, entry.name), 'latin1'));
  expect(stored.join()).toContain(`mysql:${at.db.name}:`);
  expect([...seen, ...stored, at.cluster.log()].join()).not.toContain(SECRET);
});
