import { createConnection } from 'mysql2/promise';
import { expect, onTestFinished, test } from 'vitest';
import { createXaPool } from '../../../src/mysql/index.js';
import { initDatabase } from '../../../src/mysql/schema.js';
import { callAdmin } from '../../../src/server/admin/admin-client.js';
import { clientOf, gate } from '../../client/support.js';
import { startCluster } from '../../support/cluster.js';
import { startDatabaseServer } from '../../support/database/server.js';
import { eventually } from '../../support/eventually.js';
import { take } from './support.js';

test('branches that are prepared when their database is killed get their outcomes once it is back', async () => {
  const [cluster, server] = await Promise.all([
    startCluster({ nodes: 1, settings: { lastRetry: '200ms' } }),
    startDatabaseServer(['--innodb-flush-log-at-trx-commit=1']),
  ]);
  onTestFinished(() => server.stop());
  async function rows(sql: string) {
    const plain = await createConnection({ uri: server.url, multipleStatements: true });
    const [result] = await plain.query({ sql, rowsAsArray: true }).finally(() => plain.end());
    return result;
  }
  await rows(`CREATE DATABASE bank; CREATE TABLE bank.account (id INT PRIMARY KEY, balance INT);
    INSERT INTO bank.account VALUES (1, 100), (2, 100), (3, 100), (4, 100)`);
  const uri = `${server.url}/bank`;
  await initDatabase(uri);
  const tc = await clientOf(cluster.endpoints);
  const pool = await createXaPool(tc, { uri });
  onTestFinished(() => pool.end());

  const [committed, rolledBack, late, unprepared] = await Promise.all(
    [1, 2, 3, 4].map(() => tc.begin()),
  );
  for (const [position, { xid }] of [committed, rolledBack, late].entries()) {
    await tc.join(xid, () => pool.query(take(10, position + 1)));
  }
  const [written, back] = [gate(), gate()];
  const cutOff = tc.join(unprepared.xid, () =>
    pool.query(take(10, 4)).then(() => (written.open(), back.opened)),
  );
  await written.opened;

  await server.crash(async () => {
    await Promise.all([committed.commit({ waitMs: 0 }), rolledBack.rollback({ waitMs: 0 })]);
    for (const { xid } of [committed, rolledBack]) {
      await eventually(async () => {
        const { branches } = await callAdmin(
          cluster.endpoints[0],
          'showTransaction',
          { xid },
          5000,
        );
        expect(branches[0].lastError).toContain('ECONNREFUSED');
      });
    }
  });
  back.open();
  await expect(cutOff).rejects.toThrow();
  await expect(unprepared.commit()).rejects.toMatchObject({ code: 'ROLLED_BACK' });
  await late.commit();

  const outcomes = [committed, rolledBack, late, unprepared].map(({ xid }) => tc.waitFor(xid));
  expect(await Promise.all(outcomes)).toEqual([
    'committed',
    'rolled-back',
    'committed',
    'rolled-back',
  ]);
  expect(await rows('XA RECOVER')).toEqual([]);
  await tc.transaction(() => pool.query(take(1, 4)));
  const balances = await rows('SELECT balance FROM bank.account ORDER BY id FOR UPDATE');
  expect(balances).toEqual([[90], [100], [90], [99]]);
});
