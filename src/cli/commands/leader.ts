import type { Command } from 'commander';
import { parseNodeId } from '../../server/config/values.js';
import { reasonOption, signatureOf, type OrderOptions } from '../operator.js';
import { checked, clusterCommand } from '../options.js';
import { print, printJson } from '../output.js';

async function transfer(id: string | undefined, options: OrderOptions): Promise<void> {
  const { askCluster } = await import('../remote.js');
  const request = { id: id ?? '', ...signatureOf(options) };
  const { leaderId } = await askCluster(options, 'transferLeadership', request);
  if (options.json) printJson({ leader: leaderId });
  else print(`${leaderId} leads.`);
}

export function addLeaderCommand(program: Command): void {
  const leader = program.command('leader').description('move the leadership');
  clusterCommand(leader, 'transfer')
    .description('hand the leadership to another node')
    .argument('[id]', 'the node (default: the first that is caught up)', checked(parseNodeId))
    .addOption(reasonOption())
    .action(transfer);
}
