import { format } from 'node:util';
import { setLogger } from '@grpc/grpc-js';
import { destination, pino, stdTimeFunctions, type Logger } from 'pino';
import { printableJson } from '../common/printable.js';
import type { NodeConfig } from './config/load-config.js';

/** One JSON line a message, on stderr. */
export function createLog({ id, logLevel }: NodeConfig): Logger {
  const log = pino(
    {
      level: logLevel,
      base: { node: id },
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
      // Lines hold users' names and errors, and are read in terminals.
      hooks: { streamWrite: printableJson },
    },
    // Synchronous, so that the last words of a failing node are not lost.
    destination({ dest: process.stderr.fd, sync: true }),
  );
  // grpc-js prints failures that it also returns to us, and that we explain better.
  if (process.env.GRPC_VERBOSITY === undefined) {
    setLogger({ error: (...parts: unknown[]) => log.debug({ from: 'grpc' }, format(...parts)) });
  }
  return log;
}
