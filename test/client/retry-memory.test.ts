/** S03: what keeps failing is retried in flat memory, on the leader and in the service. */
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { TaskOutcome } from '../../src/protocol/wire.js';
import { ScriptedLeader } from '../node/scripted-leader.js';
import { startCluster } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { clientOf } from './support.js';

const ATTEMPTS = 10_000;
/** Keeping so much as one closure or promise for each attempt would take more. */
const FLAT_BYTES = 40 * ATTEMPTS;

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

/** How much the heap grows over one round of attempts, after one that warms the code up. */
async function growthOver(round: () => unknown): Promise<number> {
  const heapAfterRound = async () => {
    await round();
    collectGarbage();
    return process.memoryUsage().heapUsed;
  };
  const before = await heapAfterRound();
  return (await heapAfterRound()) - before;
}

test('the leader retries a branch for a day at its capped pause, in flat memory and with no log entry', async () => {
  const node = new ScriptedLeader();
  const { lastRetryMs } = node.leader.settings;
  const service = node.connect('service', ['stock']);
  const xid = service.holding('a');
  service.rollback(xid);
  const entryCount = node.entries.length;

  let failures = 0;
  const growth = await growthOver(() => {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      service.answerTasks(TaskOutcome.RETRY, `failure ${++failures}`);
      node.pass(lastRetryMs, lastRetryMs);
    }
  });
  expect(growth).toBeLessThan(FLAT_BYTES);
  expect(node.entries).toHaveLength(entryCount);
  expect(node.leader.phaseTwo.attemptsOf(service.tasks[0].branchId)).toMatchObject({
    attempts: failures + 1,
    lastError: `failure ${failures}`,
  });
});

test('a service retries confirms and compensations that keep throwing in flat memory', async () => {
  const cluster = await startCluster({
    nodes: 1,
    settings: { firstRetry: '1ms', lastRetry: '1ms' },
  });
  const tc = await clientOf(cluster.endpoints);
  let failures: number | undefined;
  const fail = async () => {
    if (failures !== undefined) throw new Error(`failure ${++failures}`);
  };
  const action = await tc.tcc('reserve', { try() {}, confirm: fail, cancel() {} });
  const saga = await tc.saga('trip', async (saga) => {
    await saga.step('a', { run() {}, compensate: fail, retry: { delayMs: 1, maxDelayMs: 1 } });
    throw new Error('sold out');
  });
  const starts = [
    () => tc.transaction(({ xid }) => action(undefined).then(() => xid)),
    () => saga.start(undefined).then(({ xid }) => xid),
  ];

  for (const start of starts) {
    failures = 0;
    const xids = await Promise.all(Array.from({ length: 200 }, start));
    const growth = await growthOver(() => {
      const goal = failures + ATTEMPTS;
      return eventually(() => failures >= goal);
    });
    expect(growth).toBeLessThan(FLAT_BYTES);
    failures = undefined;
    await Promise.all(xids.map((xid) => tc.waitFor(xid)));
  }
});
