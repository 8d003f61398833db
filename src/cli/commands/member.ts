import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import type { Membership } from '../../server/admin/wire.js';
import {
  formatAddress,
  parseAddress,
  parseDurationMs,
  parseNodeId,
  type Address,
} from '../../server/config/values.js';
import { reasonOption, signatureOf, type OrderOptions } from '../operator.js';
import { checked, clusterCommand, type ClusterOptions } from '../options.js';
import { print, printJson, programName, table } from '../output.js';

const DEFAULT_WAIT_MS = 60_000;
const POLL_MS = 100;

function show({ leaderId, members }: Membership, { json }: ClusterOptions, news?: string): void {
  const list = members.map(({ voter, ...member }) => ({
    ...member,
    role: voter ? 'voter' : 'learner',
  }));
  if (json) {
    printJson({ leader: leaderId || null, members: list });
    return;
  }
  if (news !== undefined) print(`${news}\n`);
  const rows = list.map(({ id, address, peerAddress, role }) => [id, address, peerAddress, role]);
  print(table([['NODE', 'ADDRESS', 'PEER ADDRESS', 'ROLE'], ...rows]));
}

async function list(options: ClusterOptions): Promise<void> {
  const { askCluster } = await import('../remote.js');
  show(await askCluster(options, 'listMembers', {}), options);
}

async function add(
  id: string,
  peer: Address,
  options: OrderOptions & { wait?: number },
): Promise<void> {
  const { askCluster } = await import('../remote.js');
  const { wait = DEFAULT_WAIT_MS } = options;
  let membership = await askCluster(options, 'addMember', {
    id,
    peerAddress: formatAddress(peer),
    ...signatureOf(options),
  });
  const giveUpAtMs = performance.now() + wait;
  while (!membership.members.some((member) => member.id === id && member.voter)) {
    if (performance.now() > giveUpAtMs) {
      throw new Error(
        `${id} was added as a learner, and has not caught up yet. It becomes a voter by itself ` +
          `when it has. Watch it with "${programName()} status".`,
      );
    }
    await sleep(POLL_MS);
    membership = await askCluster(options, 'listMembers', {});
  }
  show(membership, options, `${id} has caught up, and votes.`);
}

async function remove(id: string, options: OrderOptions): Promise<void> {
  const { askCluster } = await import('../remote.js');
  const membership = await askCluster(options, 'removeMember', { id, ...signatureOf(options) });
  show(membership, options, `${id} is removed.`);
}

export function addMemberCommand(program: Command): void {
  const member = program.command('member').description("list or change a cluster's nodes");
  clusterCommand(member, 'list').description('list the members').action(list);
  clusterCommand(member, 'add')
    .description('add a node that was started with --join, and wait until it votes')
    .argument('<id>', "the node's id", checked(parseNodeId))
    .argument('<peer-address>', 'its peer port, as host:port', checked(parseAddress))
    .option('--wait <duration>', 'how long to wait (default: 60s)', checked(parseDurationMs))
    .addOption(reasonOption())
    .action(add);
  clusterCommand(member, 'remove')
    .description('remove a node, which stops if it is running')
    .argument('<id>', "the node's id", checked(parseNodeId))
    .addOption(reasonOption())
    .action(remove);
}
