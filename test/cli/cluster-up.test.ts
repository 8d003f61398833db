import { existsSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, test } from 'vitest';
import { connect } from '../../src/client/index.js';
import {
  expectRefusal,
  freePorts,
  isAlive,
  launch,
  quorate,
  quorateJson,
  scratchFolder,
} from '../support/cli.js';
import { PROGRAM } from '../support/program.js';
import { eventually } from '../support/eventually.js';

interface Listed {
  id: string;
  address: string;
  pid: number;
  config: string;
}

async function up(cwd: string, ...flags: (string | number)[]) {
  const command = launch(['cluster', 'up', '--json', ...flags], { cwd });
  const nodes: Listed[] = JSON.parse(await command.prints(/\}\n/)).nodes;
  return { ...command, nodes };
}

test('cluster up runs three nodes, leaves a killed one down, stops them all, and resumes', async () => {
  const [cwd, basePort] = [scratchFolder(), await freePorts()];
  const first = await up(cwd, '--base-port', basePort);
  expect(first.nodes).toEqual(
    ['n1', 'n2', 'n3'].map((id, position) => ({
      id,
      address: `127.0.0.1:${basePort + position}`,
      http: `127.0.0.1:${basePort + 40 + position}`,
      seata: `127.0.0.1:${basePort + 60 + position}`,
      pid: expect.any(Number),
      config: expect.stringContaining(join('.quorate', `${id}.yaml`)),
    })),
  );
  expect(first.output.stderr).toBe('');

  const [n1, n2, n3] = first.nodes;
  const status = await quorateJson(['status', '--endpoints', n2.address]);
  expect(status.nodes).toMatchObject(
    first.nodes.map(({ id, address }) => ({
      id,
      address,
      role: id === status.leader ? 'leader' : 'follower',
      term: expect.any(Number),
      appliedIndex: expect.any(Number),
    })),
  );
  const client = await connect(n1.address);
  const xid = await client.transaction((transaction) => transaction.xid);
  await client.close();

  const [samePorts, sameNode] = await Promise.all([
    quorate(['cluster', 'up'], { cwd }),
    quorate(['serve', '--config', n1.config]),
  ]);
  expectRefusal(samePorts, `Port ${basePort} is in use`, '--base-port');
  expectRefusal(sameNode, join('.quorate', 'n1'), /in use|locked/);

  process.kill(n3.pid, 'SIGKILL');
  await first.prints(/Node n3 was ended by SIGKILL\. To start it again: .* serve --config /);
  const env = { QUORATE_ENDPOINTS: ` ${n3.address} , ${n1.address}` };
  expect((await quorate(['status'], { env })).stdout).toMatch(/^n3 +\S+ +unreachable +- +-$/m);

  expect((await first.stop('SIGTERM')).code).toBe(0);
  expect(first.nodes.filter(({ pid }) => isAlive(pid))).toEqual([]);
  expectRefusal(await quorate(['cluster', 'up', '--nodes', 5], { cwd }), '--nodes 3', '--dir');

  const second = await up(cwd);
  const again = await connect(n3.address);
  expect(await again.status(xid)).toBe('committed');
  await again.close();
  expect((await second.stop('SIGINT')).code).toBe(0);
});

test('cluster up resumes with a node that was removed and emptied, so that it can be added again', async () => {
  const [cwd, basePort] = [scratchFolder(), await freePorts()];
  const endpoints = ['--endpoints', `127.0.0.1:${basePort}`];
  const first = await up(cwd, '--nodes', 2, '--base-port', basePort);
  await quorateJson(['member', 'remove', 'n2', ...endpoints]);
  await first.prints(/Node n2 has stopped, and is no member/);
  expect(first.output.stderr).not.toContain('To start it again');
  await first.stop('SIGTERM');
  rmSync(join(cwd, '.quorate', 'n2'), { recursive: true });

  const second = launch(['cluster', 'up'], { cwd });
  expect(await second.prints(/await connect/)).toMatch(/n2 +\S+ +not a member/);
  const peerAddress = `127.0.0.1:${basePort + 21}`;
  const { members } = await quorateJson(['member', 'add', 'n2', peerAddress, ...endpoints]);
  expect(members).toMatchObject([{ id: 'n1' }, { id: 'n2', role: 'voter' }]);
  await second.stop('SIGTERM');
});

test('five nodes start, and do not outlive a cluster up that is killed', async () => {
  const [cwd, basePort] = [scratchFolder(), await freePorts()];
  const cluster = await up(cwd, '--nodes', 5, '--dir', 'five', '--base-port', basePort);
  const endpoints = cluster.nodes.map(({ address }) => address).join();
  const { members } = await quorateJson(['member', 'list', '--endpoints', endpoints]);
  expect(members).toMatchObject(Array(5).fill({ role: 'voter' }));
  expect(existsSync(join(cwd, 'five', 'n5'))).toBe(true);

  await cluster.stop('SIGKILL');
  await eventually(async () => {
    expectRefusal(await quorate(['status', '--endpoints', endpoints]), 'No Quorate node answers');
  });
});

test.each([
  ['a clone', 'node '],
  ['an installed package', 'quorate '],
])('the command that cluster up suggests works as printed, from %s', async (_place, start) => {
  const [cwd, basePort] = [scratchFolder(), await freePorts()];
  const bin = join(cwd, 'bin');
  mkdirSync(bin);
  symlinkSync(PROGRAM, join(bin, 'quorate'));
  const env = { PATH: `${bin}${delimiter}${process.env.PATH}` };
  const command = start === 'quorate ' ? ['quorate'] : undefined;

  const cluster = launch(['cluster', 'up', '--nodes', 1, '--base-port', basePort], {
    cwd,
    env,
    command,
  });
  const welcome = await cluster.prints(/await connect/);
  expect(welcome).toMatch(new RegExp(`n1 +127.0.0.1:${basePort} +leader`));
  const page = await fetch(welcome.match(/^Web console: (.*)$/m)![1]);
  expect(await page.text()).toContain('<title>Quorate</title>');
  const suggested = welcome.match(/^ +(.* status .*)$/m)![1];
  expect(suggested.startsWith(start)).toBe(true);
  const { stdout } = await quorate([suggested], { cwd, env, command: ['sh', '-c'] });
  expect(stdout).toMatch(/^n1 .* leader/m);
  await cluster.stop('SIGTERM');
});
