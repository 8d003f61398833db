import { afterAll, beforeAll, beforeEach } from 'vitest';
import { type Client, connect } from '../../../src/client/index.js';
import { quorateJson } from '../../support/cli.js';
import { startCluster, type TestCluster } from '../../support/cluster.js';
import { createScratchDatabase, type ScratchDatabase } from '../../support/database/scratch.js';
import { type SqlGate, startSqlGate } from './sql-gate.js';

/**
 * A cluster, a client, a database and a gate to it, for a whole file. They are there once the tests
 * run. Each test starts with accounts 1 and 2, which hold 100 each.
 */
export function sharedBank(nodes = 1) {
  const bank = {
    ...({} as { cluster: TestCluster; tc: Client; db: ScratchDatabase; gate: SqlGate }),
    /** The account's committed `[balance, frozen]`. */
    account: async (id = 1) =>
      (await bank.db.rows('SELECT balance, frozen FROM account WHERE id = ?', [id]))[0],
    /** Runs `work` in a transaction that the test ends. */
    async within(work: () => unknown, tc: Client = bank.tc) {
      const tx = await bank.tc.begin();
      await tc.join(tx.xid, work);
      return tx;
    },
    /** Runs a command of the command line against the cluster, and gives its JSON. */
    command: (...args: string[]) =>
      quorateJson([...args, '--endpoints', bank.cluster.endpoints.join()]),
    /** The XIDs of this cluster's branches that XA RECOVER lists. */
    async prepared() {
      const rows = (await bank.db.rows('XA RECOVER')) as [number, number, number, Buffer][];
      const xids = rows.map(([, length, , data]) => String(data).slice(0, length));
      return xids.filter((xid) => xid.startsWith(clusterId));
    },
  };
  let clusterId: string;

  beforeAll(async () => {
    [bank.cluster, bank.db] = await Promise.all([
      startCluster({ nodes, settings: { lastRetry: '200ms' } }),
      createScratchDatabase(),
    ]);
    bank.tc = await connect(bank.cluster.endpoints);
    clusterId = bank.tc.cluster!.clusterId;
    bank.gate = await startSqlGate(bank.db.url);
    await bank.db.rows('CREATE TABLE account (id INT PRIMARY KEY, balance INT, frozen INT)');
  });
  beforeEach(async () => {
    await bank.db.rows('DELETE FROM account; INSERT INTO account VALUES (1, 100, 0), (2, 100, 0)');
  });
  afterAll(async () => {
    await bank.tc.close();
    bank.gate.close();
    await bank.db.drop();
  });
  return bank;
}
