/**
 * What the operator's queries cost on a full cluster, and what they cost everybody else:
 * node dist/bench/inspect.js [TRANSACTIONS]
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { ScratchCluster } from '../src/cli/local/local-cluster.js';
import { print, table } from '../src/cli/output.js';
import { type Client, connect } from '../src/client/index.js';
import { required } from '../src/common/assert.js';
import { callAdmin } from '../src/server/admin/admin-client.js';
import { ListLocksRequest, ListTransactionsRequest } from '../src/server/admin/wire.js';

const TRANSACTIONS = Number(process.argv[2] ?? 100_000);
const LOCKS_EACH = 10;
const WAITERS = Math.ceil(TRANSACTIONS / 20);
const CALLERS = 256;
const REPEATS = 5;
const HOUR_MS = 3_600_000;

type Query = () => Promise<unknown>;

/** Gives the XIDs of the holders. Each waiter wants all the keys of one of them. */
async function fill(client: Client): Promise<string[]> {
  const rows = await client.resource('rows', {
    commit: () => undefined,
    rollback: () => undefined,
  });
  const keysOf = (holder: number): string[] =>
    Array.from({ length: LOCKS_EACH }, (_, key) => `account:${holder * LOCKS_EACH + key}`);
  const xids: string[] = [];
  let started = 0;
  const hold = async (): Promise<void> => {
    while (started < TRANSACTIONS) {
      const locks = keysOf(started++);
      const { xid } = await client.begin({ name: 'holder', timeoutMs: HOUR_MS });
      await rows.register(xid, { locks });
      xids.push(xid);
    }
  };
  await Promise.all(Array.from({ length: CALLERS }, hold));
  const wait = async (_: unknown, waiter: number): Promise<void> => {
    const { xid } = await client.begin({ timeoutMs: HOUR_MS });
    // It fails when the client closes.
    rows.register(xid, { locks: keysOf(waiter), lockWaitMs: HOUR_MS }).catch(() => undefined);
  };
  await Promise.all(Array.from({ length: WAITERS }, wait));
  return xids;
}

async function timeMs(work: Query): Promise<number> {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}

/** The query's time, and the longest that a service's request took meanwhile: medians of each. */
async function measure(query: Query, request: Query): Promise<string[]> {
  const [queryMs, requestMs]: [number[], number[]] = [[], []];
  for (let repeat = 0; repeat < REPEATS; repeat++) {
    const asked = timeMs(query).then((ms) => queryMs.push(ms));
    let longestMs = 0;
    while (queryMs.length === repeat) {
      const [ms] = await Promise.all([timeMs(request), Promise.race([asked, sleep(1)])]);
      longestMs = Math.max(longestMs, ms);
    }
    requestMs.push(longestMs);
  }
  return [queryMs, requestMs].map((all) =>
    required(all.sort((a, b) => a - b)[REPEATS >> 1], 'a median').toFixed(0),
  );
}

const cluster = new ScratchCluster();
try {
  await cluster.create(3);
  await using client = await connect((await cluster.leader()).address, { closeTimeoutMs: 0 });
  const xid = required((await fill(client)).at(-100), 'at least 100 transactions');
  const { address } = required((await cluster.followers())[0], 'a follower');
  const locks = (filters: Partial<ListLocksRequest>) => () =>
    callAdmin(
      address,
      'listLocks',
      { ...ListLocksRequest.decode(Buffer.of()), ...filters },
      HOUR_MS,
    );
  const list = (filters: Partial<ListTransactionsRequest>) => () =>
    callAdmin(
      address,
      'listTransactions',
      { ...ListTransactionsRequest.decode(Buffer.of()), ...filters },
      HOUR_MS,
    );
  const queries: Record<string, Query> = {
    'no query, for 200 ms': () => sleep(200),
    'tx list': list({}),
    'tx list --after (the last page)': list({ afterXid: xid }),
    'tx list --resource (no match)': list({ resource: 'none' }),
    'tx list --limit 10000': list({ limit: 10_000 }),
    'tx show': () => callAdmin(address, 'showTransaction', { xid }, HOUR_MS),
    locks: locks({}),
    'locks --xid': locks({ xid }),
    'locks --prefix (no match)': locks({ keyPrefix: 'none' }),
    'locks --limit 10000': locks({ limit: 10_000 }),
  };

  await client.status(xid);
  const { held, waiting } = await locks({})();
  print(`${held} locks in ${TRANSACTIONS} transactions, and ${waiting} requests waiting.\n`);
  const rows = [['', 'QUERY MS', 'SLOWEST OTHER REQUEST MS']];
  for (const [name, query] of Object.entries(queries)) {
    rows.push([name, ...(await measure(query, () => client.status(xid)))]);
  }
  print(table(rows));
} finally {
  await cluster.stop();
}
