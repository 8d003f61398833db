import { Option, type Command } from 'commander';
import type { ConfigSources } from '../../server/config/load-config.js';
import {
  flagOf,
  IDENTITY,
  SECURITY,
  SETTINGS,
  variableOf,
  type Setting,
} from '../../server/config/settings.js';
import { onStopSignal } from '../signals.js';

type ServeOptions = ConfigSources['flags'] & { config?: string; supervised?: boolean };

async function serve(options: ServeOptions): Promise<void> {
  const stop = new AbortController();
  const stopNow = new AbortController();
  onStopSignal(() => (stop.signal.aborted ? stopNow : stop).abort());
  if (options.supervised) {
    // The channel closes however the parent ends, so that its nodes never outlive it.
    process.on('disconnect', () => stopNow.abort());
    if (!process.connected) return;
  }

  const { loadConfig } = await import('../../server/config/load-config.js');
  const config = loadConfig({ flags: options, env: process.env, file: options.config });
  const { createLog } = await import('../../server/log.js');
  const { runNode } = await import('../../server/run-node.js');
  const log = createLog(config);
  const ignored = Object.keys(process.env).find(
    (name) => /^QUORATE_(\w*TOKENS?|TOKEN_FILE)$/.test(name) && process.env[name],
  );
  if (ignored && !config.security.tokens) {
    log.warn(
      `This node requires no token, and does not read ${ignored}. ` +
        'Set clientTokenFile and adminTokenFile.',
    );
  }
  const { limitHeapGrowth } = await import('../../server/heap-growth.js');
  limitHeapGrowth();
  await runNode(config, {
    log,
    stop: stop.signal,
    stopNow: stopNow.signal,
    onListening() {
      // The callback swallows the error of a parent that has just gone.
      if (options.supervised) process.send?.('listening', () => undefined);
    },
  });
}

export function addServeCommand(program: Command): void {
  const command = program
    .command('serve')
    .description('run one node')
    .addOption(new Option('--config <file>', 'a YAML file of settings').env('QUORATE_CONFIG'))
    .addOption(new Option('--supervised').hideHelp())
    .addHelpText(
      'after',
      `\nEach setting is also a variable and a key of the file: --data-dir, ` +
        `${variableOf('dataDir')}, dataDir.\nFlags win over variables, and variables over the file.`,
    )
    .action(serve);
  for (const [name, { value, help }] of Object.entries<Setting>(SETTINGS)) {
    const group = name in SECURITY ? 'Security:' : 'Logging, timing and limits:';
    command.optionsGroup(name in IDENTITY ? 'The node:' : group);
    command.option(value === undefined ? flagOf(name) : `${flagOf(name)} <${value}>`, help);
  }
}
