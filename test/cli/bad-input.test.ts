import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import {
  expectRefusal,
  freePorts,
  launch,
  quorate,
  quorateJson,
  scratchFolder,
} from '../support/cli.js';
import { PROGRAM } from '../support/program.js';
import { eventually } from '../support/eventually.js';

/** The flags of a cluster of one. */
async function loneNode(id = 'n1', dataDir = join(scratchFolder(), 'data')) {
  const port = await freePorts();
  const address = `127.0.0.1:${port}`;
  const founders = `${id}=127.0.0.1:${port + 20}`;
  const args = ['serve', '--id', id, '--data-dir', dataDir, '--listen', address];
  return { port, address, dataDir, args: [...args, '--founders', founders] };
}

async function occupy(port: number): Promise<void> {
  const server = createServer((socket) => socket.destroy()).listen(port, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
}

test.each([
  ['stauts', "unknown command 'stauts'", 'Did you mean status?'],
  ['status --endpoint a:1', "unknown option '--endpoint'", 'Did you mean --endpoints?'],
  ['status --endpoints http://a', '--endpoints', 'as host:port'],
  ['cluster up --nodes three', '--nodes', 'whole number from 1 to 9'],
  ['cluster up --base-port 65500', '--base-port', 'from 1024 to 65436'],
  ['member add n4', "missing required argument 'peer-address'", '--help'],
  ['bench lock', "'lock'", 'choices are locks'],
  ['bench --seconds 1e3', '--seconds', 'number of seconds from 0.01'],
  ['bench failover --faults kil', '--faults', 'Did you mean kill?'],
  ['bench failover --rate 5', 'Cannot run failover', 'Leave out --rate'],
  ['bench failover --nodes 1', 'Cannot run failover', 'at least three nodes'],
  ['bench locks --held 500', 'Leave out --held', 'only to scale and lock-table'],
  ['bench lock-table --nodes 1', 'Leave out --nodes', 'does not apply to lock-table'],
  ['bench scale --callers 1,2', '--callers one count', 'scale measures only one'],
  ['bench --tls', 'Leave out --tls', '--endpoints'],
  ['db init', 'Name the database', '--print'],
  ['serve', 'The node has no id', 'cluster up'],
  ['serve --config absent.yaml', 'absent.yaml', 'There is no such file'],
  ['serve --election-timeout 5', '--election-timeout cannot be "5"', 'with its unit'],
])('"quorate %s" is refused with the cause and the cure', async (line, cause, cure) => {
  const cwd = scratchFolder();
  expectRefusal(await quorate(line.split(' '), { cwd }), cause, cure);
  expect(readdirSync(cwd)).toEqual([]);
});

test('a port in use is named, with the flag that moves it', async () => {
  const cwd = scratchFolder();
  const [client, peer] = [await loneNode(), await loneNode()];
  await Promise.all([occupy(client.port), occupy(peer.port + 20)]);
  const [clientPort, peerPort, cluster] = await Promise.all([
    quorate(client.args),
    quorate(peer.args),
    quorate(['cluster', 'up', '--base-port', peer.port], { cwd }),
  ]);
  expectRefusal(clientPort, `Cannot listen on ${client.address}`, 'in use', '--listen');
  expectRefusal(peerPort, `127.0.0.1:${peer.port + 20}`, 'in use', '--peer-listen');
  expectRefusal(cluster, `Port ${peer.port + 20} is in use`, '--base-port');
  expect(readdirSync(cwd)).toEqual([]);
});

test("a folder with someone else's files is refused and left as it was", async () => {
  const [dir, basePort] = [scratchFolder(), await freePorts()];
  mkdirSync(join(dir, 'n2'));
  writeFileSync(join(dir, 'n2', 'notes.txt'), 'mine');
  const [cluster, notFolder] = await Promise.all([
    quorate(['cluster', 'up', '--dir', dir, '--base-port', basePort]),
    quorate([
      'cluster',
      'up',
      '--dir',
      join(dir, 'n2', 'notes.txt'),
      '--base-port',
      await freePorts(),
    ]),
  ]);
  expectRefusal(cluster, 'Node n2 could not start', join(dir, 'n2'), /empty/);
  expectRefusal(notFolder, 'Cannot keep a cluster in', 'Choose another --dir');
  expect(readdirSync(join(dir, 'n2'))).toEqual(['notes.txt']);
  expect(readFileSync(join(dir, 'n2', 'notes.txt'), 'utf8')).toBe('mine');
});

test("a node refuses another node's folder", async () => {
  const owner = await loneNode('n1');
  const running = launch(owner.args);
  await running.prints(/Listening/);
  expect((await running.stop('SIGTERM')).code).toBe(0);
  expectRefusal(
    await quorate((await loneNode('n2', owner.dataDir)).args),
    owner.dataDir,
    'n1',
    'n2',
  );
});

test('a cluster or a database that cannot be reached is named, and a password is not', async () => {
  const address = `127.0.0.1:${await freePorts()}`;
  const [status, member, bench, database] = await Promise.all([
    quorate(['status', '--endpoints', address]),
    quorate(['member', 'list', '--endpoints', address]),
    quorate(['bench', '--endpoints', address]),
    quorate(['db', 'init', `mysql://root:hunter2@${address}/shop`]),
  ]);
  expectRefusal(status, `No Quorate node answers at ${address}`, '--endpoints', 'cluster up');
  expectRefusal(member, `No Quorate node answers at ${address}`);
  expectRefusal(bench, address);
  expectRefusal(database, address, 'Check that the server is running');
  expect(database.stderr).not.toContain('hunter2');
});

test('a founder whose fellows are missing shows as waiting, and stops when told to', async () => {
  const { args, address, port } = await loneNode();
  const node = launch([...args.slice(0, -1), `${args.at(-1)},n2=127.0.0.1:${port + 21}`]);
  await node.prints(/Listening/);
  expect(await quorateJson(['status', '--endpoints', address])).toMatchObject({
    leader: null,
    nodes: [{ id: 'n1', role: 'waiting' }],
  });
  expect((await node.stop('SIGTERM')).code).toBe(0);
});

test('a node whose disk takes no more stops with the reason, and acknowledges nothing', async () => {
  const { args, address, dataDir } = await loneNode();
  const limited = ['sh', '-c', 'ulimit -f 256 && exec "$@"', 'sh', process.execPath, PROGRAM];
  const node = launch([...args, '--log-level', 'error'], { command: limited });
  await using client = await eventually(() =>
    connect(address, { requestTimeoutMs: 1500, closeTimeoutMs: 0 }),
  );
  const blobs = await client.resource('blobs', { commit() {}, rollback() {} });
  const { xid } = await eventually(() => client.begin());
  await expect(blobs.register(xid, { data: Buffer.alloc(500_000, 1) })).rejects.toMatchObject({
    code: 'UNAVAILABLE',
  });
  expectRefusal(await node.finished, dataDir, /too large/i);
});
