/** The demo. Every line that it prints has just been checked. */
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, QuorateError, type Client } from '../../client/index.js';
import { required } from '../../common/assert.js';
import type { Defer } from '../clean-up.js';
import { ScratchCluster } from '../local/local-cluster.js';
import { print } from '../output.js';
import { probeLocal } from '../local/probe-local.js';
import { OPENING_BALANCE, type Account, type OpenAccount } from './account.js';

const AMOUNT = 100;
const CATCH_UP_LIMIT_MS = 30_000;

interface Stage {
  readonly cluster: ScratchCluster;
  readonly client: Client;
  readonly alice: Account;
  readonly bob: Account;
}

function expect(what: string, actual: unknown, expected: unknown): void {
  if (actual === expected) return;
  throw new Error(`The demo failed: ${what} is ${String(actual)}, not ${String(expected)}.`);
}

const step = (text: string): void => print(`   ${text}`);

/** `moved` is how much should have gone from Alice to Bob in all. */
async function checkedBalances({ alice, bob }: Stage, moved: number): Promise<string> {
  expect("Alice's balance", await alice.balance(), OPENING_BALANCE - moved);
  expect("Bob's balance", await bob.balance(), OPENING_BALANCE + moved);
  return `Alice has ${OPENING_BALANCE - moved} and Bob has ${OPENING_BALANCE + moved}.`;
}

/** Another transaction takes 1 from each account and puts it back. Gives what became of each try. */
async function rivals({ client, alice, bob }: Stage): Promise<string> {
  const attempt = (account: Account): Promise<string> =>
    client
      .transaction(async () => {
        await account.add(-1);
        await account.add(1);
        return client.xid ?? '';
      })
      .then(
        (xid) => client.waitFor(xid),
        (error: unknown) => (error instanceof QuorateError ? error.code : String(error)),
      );
  const outcomes = await client.outside(() => Promise.all([alice, bob].map(attempt)));
  return [...new Set(outcomes)].join(' and ');
}

/** Does phase one of a transfer and kills the leader. Gives the id of the dead node. */
async function transferAndKill(stage: Stage, xid: string, moved: number): Promise<string> {
  const { cluster, client, alice, bob } = stage;
  await alice.add(-AMOUNT);
  await bob.add(AMOUNT);
  step(`Phase one of ${xid} is done: ${await checkedBalances(stage, moved + AMOUNT)}`);
  expect('the answer to a rival', await rivals(stage), 'LOCK_CONFLICT');
  step('Its locks keep other transactions off both accounts.');

  const leader = await cluster.leader();
  const killedAtMs = performance.now();
  await cluster.kill(leader.id);
  step(`kill -9 ${leader.pid}: the leader, ${leader.id}, is dead.`);
  expect('the transaction', await client.status(xid), 'active');
  const pauseMs = Math.round(performance.now() - killedAtMs);
  const successor = await cluster.leader();
  step(`${successor.id} took over. The caller saw a pause of ${pauseMs} ms, and no error.`);
  expect('the answer to a rival', await rivals(stage), 'LOCK_CONFLICT');
  step('The transaction is still active, and still holds both locks.');
  return leader.id;
}

async function revive({ cluster }: Stage, id: string): Promise<void> {
  const leader = await probeLocal(await cluster.leader());
  const { commitIndex } = required(leader, "the leader's status").status;
  const node = await cluster.restart(id);
  const giveUpAtMs = performance.now() + CATCH_UP_LIMIT_MS;
  while (((await probeLocal(node))?.status.appliedIndex ?? 0) < commitIndex) {
    if (performance.now() > giveUpAtMs) throw new Error(`The demo failed: ${id} did not catch up.`);
    await sleep(20);
  }
  step(`${id} restarted from its disk, and caught up with log entry ${commitIndex}.`);
}

async function commitThroughFailover(stage: Stage): Promise<void> {
  print(`\n2. Alice pays Bob ${AMOUNT}, and the leader dies before the commit`);
  const { xid, dead } = await stage.client.transaction(async ({ xid }) => {
    return { xid, dead: await transferAndKill(stage, xid, 0) };
  });
  expect('the outcome', await stage.client.waitFor(xid), 'committed');
  step(`Committed. ${await checkedBalances(stage, AMOUNT)}`);
  await revive(stage, dead);
}

async function rollBackThroughFailover(stage: Stage): Promise<void> {
  print(`\n3. Alice pays Bob again, the next leader dies, and then the service throws`);
  const declined = new Error('payment declined');
  let [xid, dead] = ['', ''];
  await stage.client
    .transaction(async (transaction) => {
      xid = transaction.xid;
      dead = await transferAndKill(stage, xid, AMOUNT);
      throw declined;
    })
    .catch((error: unknown) => {
      if (error !== declined) throw error;
    });
  expect('the outcome', await stage.client.waitFor(xid), 'rolled-back');
  step(`Rolled back, in both places. ${await checkedBalances(stage, AMOUNT)}`);
  await revive(stage, dead);
}

export async function tellStory(openAccount: OpenAccount, defer: Defer): Promise<void> {
  print('1. A cluster of three nodes, and two accounts that share no transaction of their own');
  const cluster = new ScratchCluster();
  defer(() => cluster.stop());
  await cluster.create(3);
  const nodes = cluster.nodes.map(({ id, address }) => `${id} at ${address}`).join(', ');
  step(`${nodes}. ${(await cluster.leader()).id} leads.`);

  const client = await connect(cluster.endpoints, { closeTimeoutMs: 1000 });
  defer(() => client.close());
  const alice = await openAccount(client, 'alice');
  const bob = await openAccount(client, 'bob');
  const stage = { cluster, client, alice, bob };
  step(`Alice's account is in ${alice.place}.`);
  step(`Bob's is in ${bob.place}.`);
  step(await checkedBalances(stage, 0));

  await commitThroughFailover(stage);
  await rollBackThroughFailover(stage);

  expect('the answer to a later transaction', await rivals(stage), 'committed');
  print('\nTwo leaders died. Each transfer ended as its caller asked, and its locks are free.');
}
