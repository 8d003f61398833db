import type { Command } from 'commander';
import { clusterCommand, type ClusterOptions } from '../options.js';
import { print, printJson, table } from '../output.js';

async function showStatus(options: ClusterOptions): Promise<void> {
  const { clusterStatus } = await import('../cluster-status.js');
  const status = await clusterStatus(options);
  if (options.json) {
    printJson(status);
    return;
  }
  const rows = status.nodes.map((node) => [
    node.id,
    node.address,
    node.role,
    node.term,
    node.appliedIndex,
  ]);
  print(table([['NODE', 'ADDRESS', 'ROLE', 'TERM', 'APPLIED'], ...rows]));
  if (status.leader === null) {
    print('\nNo leader answered. To elect one, a majority of the nodes must reach each other.');
  }
}

export function addStatusCommand(program: Command): void {
  clusterCommand(program, 'status')
    .description("show each node's role and progress")
    .action(showStatus);
}
