import { Option, type Command } from 'commander';
import { DEFAULT_PORT } from '../../server/config/settings.js';
import type { UpOptions } from '../local/cluster-up.js';
import { PORTS_PER_CLUSTER } from '../local/ports.js';
import { DEFAULT_NODES, MAX_NODES, wholeNumber } from '../options.js';

export function addClusterCommand(program: Command): void {
  const nodes = new Option('--nodes <count>', `how many nodes (default: ${DEFAULT_NODES})`)
    .env('QUORATE_NODES')
    .argParser(wholeNumber(1, MAX_NODES));
  const dir = new Option('--dir <path>', 'the folder for their configs and data')
    .env('QUORATE_DIR')
    .default('.quorate');
  const basePort = new Option('--base-port <port>', `the first port (default: ${DEFAULT_PORT})`)
    .env('QUORATE_BASE_PORT')
    .argParser(wholeNumber(1024, 65_536 - PORTS_PER_CLUSTER));
  const token = new Option('--token <token>', 'require this token, which has both rights').env(
    'QUORATE_TOKEN',
  );
  program
    .command('cluster')
    .description('run a cluster on this machine')
    .command('up')
    .description('start or resume the nodes, and stay in the foreground until Ctrl-C')
    .addOption(nodes)
    .addOption(dir)
    .addOption(basePort)
    .addOption(token)
    .option(
      '--seata-insecure',
      'open the Seata ports, which take no token, on a cluster that has one',
    )
    .option('--json', 'print one line of JSON once the cluster can serve')
    .action(async (options: UpOptions, command: Command) => {
      // An empty variable is not set. An empty flag is a mistake, and must not open the cluster.
      const unset = options.token === '' && command.getOptionValueSource('token') === 'env';
      const { clusterUp } = await import('../local/cluster-up.js');
      await clusterUp(unset ? { ...options, token: undefined } : options);
    });
}
