import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ServiceError } from '@grpc/grpc-js';
import type { Command } from 'commander';
import type { SavedBackup } from '../../server/backup/download.js';
import { reasonOption, signatureOf, type OrderOptions } from '../operator.js';
import { clusterCommand } from '../options.js';
import { print, printJson, programName, shellPath } from '../output.js';

/** Long enough to sit out an election. */
const RETRY_FOR_MS = 5000;
const RETRY_PAUSE_MS = 200;

async function save(path: string, options: OrderOptions): Promise<SavedBackup> {
  const { status } = await import('@grpc/grpc-js');
  const { downloadBackup } = await import('../../server/backup/download.js');
  const { chooseNode } = await import('../remote.js');
  const { channelCredentialsOf } = await import('../credentials.js');
  const credentials = channelCredentialsOf(options);
  let giveUpAtMs: number | undefined;
  while (true) {
    const address = await chooseNode(options.endpoints, credentials);
    try {
      return await downloadBackup(address, path, credentials, signatureOf(options));
    } catch (error) {
      const { code, details } = error as Partial<ServiceError>;
      if (details === undefined) throw error;
      const failed = `The backup through ${address} failed: ${details}`;
      if (code !== status.UNAVAILABLE) throw new Error(failed, { cause: error });
      giveUpAtMs ??= performance.now() + RETRY_FOR_MS;
      if (performance.now() > giveUpAtMs) {
        throw new Error(
          `${failed}\nA backup needs a majority of the nodes. If that is lost for good, stop a ` +
            `surviving node and give its data folder to "${programName()} restore".`,
          { cause: error },
        );
      }
      await sleep(RETRY_PAUSE_MS);
    }
  }
}

async function backup(file: string, options: OrderOptions): Promise<void> {
  const path = resolve(file);
  const saved = await save(path, options);
  if (options.json) printJson({ file: path, ...saved });
  else {
    print(
      `Saved cluster ${saved.clusterId} up to log entry ${saved.index} in ${shellPath(path)} ` +
        `(${saved.bytes.toLocaleString('en-US')} bytes, verified).`,
    );
  }
}

export function addBackupCommand(program: Command): void {
  clusterCommand(program, 'backup')
    .description("save a running cluster's state in a file")
    .argument('<file>', 'the file to make, which must not exist')
    .addOption(reasonOption())
    .action(backup);
}
