import { expect, test } from 'vitest';
import { eventually } from '../../support/eventually.js';
import { failsWith, Fixture, undoRecords } from './fixture.js';
import { watchedPool } from './watched-pool.js';

const at = new Fixture({ nodes: 3 });

const ACCOUNT = 'CREATE TABLE a (id INT PRIMARY KEY, m INT); INSERT INTO a VALUES (1, 1000)';
const WITHDRAW = 'UPDATE a SET m = m - 100 WHERE id = 1';
const balance = async () => (await at.db.rows('SELECT m FROM a'))[0]?.[0];

/** The database's only resource manager, connected to nothing but a follower. */
async function throughFollower() {
  await at.pool.end();
  const [follower] = await at.cluster.followers();
  return watchedPool(at, { address: follower!.address, at: { transactionLockWaitMs: 30_000 } });
}

async function killLeaderDuring(work: () => Promise<unknown>): Promise<void> {
  const { id } = await at.cluster.leader();
  await at.cluster.kill(id);
  await work();
  await at.cluster.restart(id);
  await at.cluster.caughtUp(id);
}

test('the product example writes its undo record, and is undone or cleaned up', async () => {
  const { tc, pool } = await throughFollower();
  await at.sql(`CREATE TABLE product (id BIGINT PRIMARY KEY, name VARCHAR(100), since VARCHAR(100));
    INSERT INTO product VALUES (1, 'TXC', '2014')`);
  const rename = () => pool.query("update product set name = 'GTS' where name = 'TXC'");
  const image = (name: string) => ({
    tableName: 'product',
    rows: [
      {
        fields: [
          { name: 'id', type: -5, value: 1 },
          { name: 'name', type: 12, value: name },
          { name: 'since', type: 12, value: '2014' },
        ],
      },
    ],
  });

  const first = await at.hold(rename, tc);
  expect(await at.db.rows('SELECT * FROM product')).toEqual([[1, 'GTS', '2014']]);
  expect(JSON.parse(String((await undoRecords(at.db))[0]))).toMatchObject({
    xid: first.xid,
    branchId: expect.any(Number),
    undoItems: [{ sqlType: 'UPDATE', beforeImage: image('TXC'), afterImage: image('GTS') }],
  });
  expect(await first.rollback()).toBe('rolled-back');
  expect(await at.db.rows('SELECT * FROM product')).toEqual([[1, 'TXC', '2014']]);

  await tc.transaction(rename);
  await eventually(async () => expect(await undoRecords(at.db)).toEqual([]));
  expect(await at.db.rows('SELECT * FROM product')).toEqual([[1, 'GTS', '2014']]);
});

/** The second writer has changed the row in its local transaction, and waits for the global lock. */
async function twoWriters() {
  const { tc, pool, queued } = await throughFollower();
  await at.sql(ACCOUNT);
  const first = await at.hold(() => pool.query(WITHDRAW), tc);
  const connection = await at.connection(pool);
  const second = tc
    .transaction(async () => {
      await connection.beginTransaction();
      await connection.query(WITHDRAW);
      await connection.commit();
    })
    .catch((error) => error);
  await queued();
  expect(await balance()).toBe(900);
  return { first, second };
}

test('a second writer commits after the first one has, leaving 800', async () => {
  const { first, second } = await twoWriters();
  expect(await first.commit()).toBe('committed');
  expect(await second).toBeUndefined();
  expect(await balance()).toBe(800);
});

test('a second writer that holds the row gives way to a rollback, leaving 1000', async () => {
  const { first, second } = await twoWriters();
  expect(await first.rollback()).toBe('rolled-back');
  expect(await second).toMatchObject(failsWith('LOCK_CONFLICT'));
  expect(await balance()).toBe(1000);
});

test.each([
  ['commit', 'committed', 900],
  ['rollback', 'rolled-back', 1000],
] as const)(
  'a %s goes through after kill -9 of the leader, with the lock held',
  async (end, status, m) => {
    await at.sql(ACCOUNT);
    const tx = await at.hold(() => at.pool.query(WITHDRAW));
    await killLeaderDuring(async () => {
      expect(await at.conflicts(WITHDRAW)).toBe(true);
      expect(await tx[end]()).toBe(status);
    });
    expect(await balance()).toBe(m);
    expect(await undoRecords(at.db)).toEqual([]);
    expect(await at.conflicts(WITHDRAW)).toBe(false);
  },
);

test('R04: a dirty write keeps its record and its locks through a change of leader', async () => {
  await at.sql(ACCOUNT);
  const tx = await at.hold(() => at.pool.query(WITHDRAW));
  await at.sql('UPDATE a SET m = 5');
  expect(await tx.rollback()).toBe('needs-attention');
  await killLeaderDuring(async () => {
    expect(await at.tc.status(tx.xid)).toBe('needs-attention');
    expect(await at.conflicts(WITHDRAW)).toBe(true);
  });
  expect(await balance()).toBe(5);
  expect(await undoRecords(at.db)).toHaveLength(1);
});
