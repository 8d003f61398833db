// One cluster of real processes loses, and gets back, one node in each test.
import { cpSync, readdirSync, rmSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { startLoad } from '../cluster/load.js';
import { expectRefusal, launch, quorate, quorateJson, scratchFolder } from '../support/cli.js';
import { startCluster, type TestCluster } from '../support/cluster.js';
import { PROGRAM } from '../support/program.js';
import { eventually } from '../support/eventually.js';

let cluster: TestCluster;
beforeAll(async () => {
  cluster = await startCluster({ nodes: 3 });
});

const member = (...args: string[]) =>
  quorateJson(['member', ...args, '--endpoints', cluster.node('n1').address]);

/** Follows the advice that a damaged or wiped node gives. Its config file stays as it is. */
async function addAgain(id: string): Promise<void> {
  await cluster.restart(id);
  await member('add', id, cluster.node(id).peerAddress);
  await cluster.caughtUp(id);
}

test('a node whose disk fills stops and says why, and goes on once there is room', async () => {
  const load = await startLoad(cluster.endpoints);
  await cluster.kill('n3');
  // Opening the folder turns its write-ahead log into a table, which has to fit under the limit.
  const { config, dataDir } = cluster.node('n3');
  const blocks = Math.ceil((2 * statSync(writeAheadLog(dataDir)).size) / 512) + 20;
  const command = ['sh', '-c', `ulimit -f ${blocks} && exec "$@"`, 'sh', process.execPath, PROGRAM];
  const { code, stderr } = await quorate(['serve', '--config', config], { command });
  expect(stderr).toMatch(/Listening.*There is no room to write in the data folder/s);
  expect(code).toBe(1);

  await cluster.restart('n3');
  await cluster.caughtUp('n3');
  await load.audit();
});

test('a node with a truncated log refuses to start, and so does it once wiped, until it is replaced', async () => {
  const { config, dataDir } = cluster.node('n2');
  await cluster.kill('n2');
  const log = writeAheadLog(dataDir);
  truncateSync(log, Math.floor(statSync(log).size / 2));
  expectRefusal(await quorate(['serve', '--config', config]), 'is damaged', 'member remove');

  rmSync(dataDir, { recursive: true });
  const wiped = await quorate(['serve', '--config', config]);
  expect(wiped.stderr).toMatch(/error: .*quorate member remove n2.*quorate member add/);
  expect(wiped.code).toBe(1);

  await member('remove', 'n2');
  await addAgain('n2');
});

test('a node that was removed while it was down learns so, even after its id is reused', async () => {
  const { config, dataDir } = cluster.node('n3');
  await cluster.kill('n3');
  const oldFolder = scratchFolder();
  cpSync(dataDir, oldFolder, { recursive: true });
  await member('remove', 'n3');
  const startOld = () => quorate(['serve', '--config', config, '--data-dir', oldFolder]);
  expect((await startOld()).stderr).toContain('n3 was removed from the cluster');

  rmSync(dataDir, { recursive: true });
  await addAgain('n3');
  await cluster.kill('n3');
  expect((await startOld()).stderr).toContain('n3 was removed from the cluster');
  await cluster.restart('n3');
  await cluster.caughtUp('n3');
});

test("another cluster's node on a member's address is refused, and neither cluster suffers", async () => {
  const { config, address, peerAddress } = cluster.node('n3');
  await cluster.kill('n3');
  const foreign = launch([
    ...['serve', '--config', config],
    ...['--data-dir', scratchFolder(), '--founders', `n3=${peerAddress}`],
  ]);
  const refusal = /Node n1 is of cluster \w{16}, but node n3 at \S+ is of cluster \w{16}/g;
  await foreign.prints(new RegExp(refusal.source));
  await eventually(() => expect(cluster.log('n1')).toMatch(new RegExp(refusal.source)));

  const loads = await Promise.all([startLoad(cluster.node('n1').address), startLoad(address)]);
  expect(loads[0].client.cluster?.clusterId).not.toBe(loads[1].client.cluster?.clusterId);
  await Promise.all(loads.map((load) => load.audit()));
  await Promise.all(loads.map(({ client }) => client.close()));
  expect(foreign.output.stderr.match(refusal)).toHaveLength(1);
});

function writeAheadLog(dataDir: string): string {
  const folder = join(dataDir, 'leveldb');
  return join(
    folder,
    readdirSync(folder).find((name) => name.endsWith('.log'))!,
  );
}
