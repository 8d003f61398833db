/** Lets a healed world come to rest, and gathers what the checker needs from it. */
import { waitUntil } from '../../../bench/wait-until.js';
import type { LocalNode } from '../../../src/cli/local/layout.js';
import type { TransactionStatus } from '../../../src/client/index.js';
import { assert } from '../../../src/common/assert.js';
import { Salvage } from '../../../src/coordinator/salvage.js';
import { TransactionState } from '../../../src/protocol/wire.js';
import { stateDigest } from '../../../src/storage/create-folder.js';
import { readStoppedFolder } from '../../../src/storage/stopped-folder.js';
import { eventually } from '../../support/eventually.js';
import { Digest } from '../checker/digest.js';
import type { Findings, Replica } from '../checker/findings.js';
import { failureOf, readHistory } from '../history.js';
import { RMS, TMS } from '../transfer.js';
import { readBooks, readLeftovers } from './books.js';
import type { World } from './world.js';

const FINISH_LIMIT_MS = 45_000;
const SETTLE_LIMIT_MS = 30_000;
const STATUS_BATCH = 2000;
const ALL_LOCKS = { scope: '', keyPrefix: '', xid: '', onlyContended: false, limit: 10_000 };
const ALL_TRANSACTIONS = {
  state: TransactionState.UNSPECIFIED,
  name: '',
  resource: '',
  olderThanMs: 0,
  afterXid: '',
  limit: 10_000,
};

/** It ends the services and the nodes. */
export async function inspect(
  world: World,
  historyPath: string,
): Promise<{ digest: Digest; findings: Findings }> {
  const { services, nodes, database } = world;
  const stuck = await services.finish(TMS, FINISH_LIMIT_MS);
  await settle(world);
  stuck.push(...(await services.finish(RMS, FINISH_LIMIT_MS)));

  const digest = new Digest();
  for await (const event of readHistory(historyPath)) digest.add(event);
  const xids = await collectXids(world, digest);
  const answers = [];
  for (const node of nodes.members) {
    answers.push({ node, ...(await eventually(() => question(world, node, xids))) });
  }

  const index = await commonIndex(world);
  await Promise.all(nodes.members.map(({ id }) => nodes.kill(id)));
  const replicas: Replica[] = [];
  for (const { node, ...answer } of answers) {
    const storedState = await hashStoredState(node, index).catch(failureOf);
    replicas.push({ id: node.id, ...answer, storedState });
  }
  const [first, ...others] = replicas;
  assert(first !== undefined, 'a cluster has members');
  const findings: Findings = {
    replicas: [first, ...others],
    books: {
      east: await readBooks(database.url, 'east'),
      west: await readBooks(database.url, 'west'),
    },
    databaseLeftovers: await readLeftovers(database.url),
    stuck,
  };
  return { digest, findings };
}

/** Running out of time is no error here: the checker reports what is left. */
async function settle({ nodes, database }: World): Promise<void> {
  const atRest = async (): Promise<boolean> => {
    const { unfinished, needingAttention } = await eventually(async () =>
      nodes.ask(await nodes.leader(), 'showActivity', {}),
    );
    if (unfinished > needingAttention) return false;
    // What waits for an operator will not clear up, however long we wait.
    return needingAttention > 0 || (await readLeftovers(database.url)).length === 0;
  };
  await waitUntil(atRest, SETTLE_LIMIT_MS, 200);
}

/** A saga runs even if its TM was killed before it heard the XID, so this looks those up. */
async function collectXids({ tc }: World, { calls }: Digest): Promise<string[]> {
  const sagas = tc.remoteSaga('transfer');
  const xids: string[] = [];
  for (const call of calls.values()) {
    if (call.transfer.mode === 'saga') call.xid ??= (await sagas.find(call.transfer.id))?.xid;
    if (call.xid !== undefined) xids.push(call.xid);
  }
  return xids;
}

/** Only a leader answers, and it does so from its own state. So each node gets a turn. */
async function question(
  { nodes, tc }: World,
  node: LocalNode,
  xids: readonly string[],
): Promise<Pick<Replica, 'statuses' | 'leftovers'>> {
  await nodes.ask(node, 'transferLeadership', { id: node.id });
  const before = await nodes.ask(node, 'nodeStatus', {});

  const statuses = new Map<string, TransactionStatus>();
  for (let start = 0; start < xids.length; start += STATUS_BATCH) {
    const batch = xids.slice(start, start + STATUS_BATCH);
    await Promise.all(batch.map(async (xid) => statuses.set(xid, await tc.status(xid))));
  }
  const { locks } = await nodes.ask(node, 'listLocks', ALL_LOCKS);
  const { transactions } = await nodes.ask(node, 'listTransactions', ALL_TRANSACTIONS);

  const after = await nodes.ask(node, 'nodeStatus', {});
  if (before.leaderId !== node.id || !after.serving || after.term !== before.term) {
    throw new Error(`${node.id} did not lead for long enough to be questioned.`);
  }
  const leftovers = [
    ...transactions.map(({ xid }) => `${xid} is still ${statuses.get(xid) ?? 'unfinished'}.`),
    ...locks.map(({ scope, key, holderXid }) => `${holderXid} still holds ${scope}/${key}.`),
  ];
  return { statuses, leftovers };
}

/** Waits until every member has stored and applied the same entries, and gives the last one's index. */
function commonIndex({ nodes }: World): Promise<number> {
  return eventually(async () => {
    const all = await Promise.all(nodes.members.map((node) => nodes.ask(node, 'nodeStatus', {})));
    const index = Math.max(...all.map(({ lastIndex }) => lastIndex));
    const stored = all.flatMap(({ followers }) => followers.map(({ matchIndex }) => matchIndex));
    const reached = [...stored, ...all.map(({ appliedIndex }) => appliedIndex)];
    return stored.length > 0 && reached.every((position) => position === index) && index;
  });
}

async function hashStoredState({ dataDir }: LocalNode, index: number): Promise<string> {
  const { chunks, entries } = await readStoppedFolder(dataDir);
  const state = new Salvage();
  for (const chunk of chunks) state.addChunk(chunk);
  for (const entry of entries) {
    if (entry.kind === 'command' && entry.index <= index) state.applyCommitted(entry.data);
  }
  return stateDigest([...state.snapshot()]);
}
