#!/usr/bin/env node
// Commands import what they need when they run, so that --help and mistakes are answered at once.
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { printable } from '../common/printable.js';
import { errorMessage } from '../common/error-message.js';
import { addBenchCommand } from './commands/bench.js';
import { addBackupCommand } from './commands/backup.js';
import { addClusterCommand } from './commands/cluster.js';
import { addDbCommand } from './commands/db.js';
import { addDemoCommand } from './commands/demo.js';
import { addLeaderCommand } from './commands/leader.js';
import { addLocksCommand } from './commands/locks.js';
import { addMemberCommand } from './commands/member.js';
import { addRestoreCommand } from './commands/restore.js';
import { addServeCommand } from './commands/serve.js';
import { addStatusCommand } from './commands/status.js';
import { addTxCommand } from './commands/tx.js';

const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
const { description, version } = JSON.parse(manifest) as { description: string; version: string };

const program = new Command('quorate')
  .description(description)
  .version(version)
  .showHelpAfterError('Add --help to see what the command takes.');

addClusterCommand(program);
addServeCommand(program);
addStatusCommand(program);
addTxCommand(program);
addLocksCommand(program);
addMemberCommand(program);
addLeaderCommand(program);
addBackupCommand(program);
addRestoreCommand(program);
addDbCommand(program);
addDemoCommand(program);
addBenchCommand(program);

// A reader that has seen enough, such as `head`, is no reason to fail or to skip cleaning up.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });
}

try {
  await program.parseAsync();
} catch (error) {
  console.error(process.env.QUORATE_DEBUG ? error : `error: ${printable(errorMessage(error))}`);
  process.exitCode = 1;
}
// A failed command may leave a timer or a socket behind, which must not keep the user waiting.
process.stdout.write('', () => process.stderr.write('', () => process.exit()));
