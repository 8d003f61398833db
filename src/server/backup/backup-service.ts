import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Server, type ServerWritableStream, type ServiceError, status } from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import type { AdminContext, Running } from '../admin/admin-service.js';
import { logOrder } from '../admin/log-order.js';
import type { Log } from '../node/ports.js';
import { quote } from '../node/text.js';
import { peerChannelOptions } from '../peers/connection.js';
import { encodeBackup } from './backup-file.js';
import {
  type BackupPart,
  type BackupRequest,
  BackupServiceClient,
  type BackupServiceServer,
  BackupServiceService,
} from './wire.js';

// A backup under way keeps the state of its moment in memory, so both are bounded.
const MAX_RUNNING_BACKUPS = 2;
const STALL_TIMEOUT_MS = 60_000;

type Call = ServerWritableStream<BackupRequest, BackupPart>;

function failure(code: status, details: string): Error {
  return Object.assign(new Error(details), { code, details });
}

/** Serves backups on both of a node's ports. Only a call on the client port is passed on. */
export function addBackupService(
  servers: { readonly client: Server; readonly peer: Server },
  context: AdminContext,
): void {
  let runningCount = 0;

  async function serve(call: Call, mayRelay: boolean): Promise<void> {
    const running = context.running();
    if (!running) throw failure(status.UNAVAILABLE, 'The node is not part of a cluster yet.');
    const { clusterId } = call.request;
    if (clusterId !== '' && clusterId !== running.clusterId) {
      throw failure(status.FAILED_PRECONDITION, `The node is not of cluster ${quote(clusterId)}.`);
    }
    if (runningCount >= MAX_RUNNING_BACKUPS) {
      throw failure(
        status.RESOURCE_EXHAUSTED,
        `${MAX_RUNNING_BACKUPS} backups are under way already. Try again when one has ended.`,
      );
    }
    runningCount++;
    try {
      const relays = mayRelay && running.node.replica.role !== 'leader';
      await (relays ? relay(call, running, context) : capture(call, running, context.log));
    } finally {
      runningCount--;
    }
  }

  for (const server of [servers.client, servers.peer]) {
    const service: BackupServiceServer = {
      backup(call) {
        serve(call, server === servers.client).then(
          () => call.end(),
          (error: unknown) => {
            const { code = status.INTERNAL, details } = error as Partial<ServiceError>;
            call.emit('error', { code, details: details ?? errorMessage(error) });
          },
        );
      },
    };
    server.addService(BackupServiceService, service);
  }
}

async function capture(call: Call, { clusterId, node }: Running, log: Log): Promise<void> {
  // Without this, a deposed leader would miss what its successor has acknowledged.
  if (!(await new Promise<boolean>((resolve) => node.replica.read(resolve)))) {
    throw failure(status.UNAVAILABLE, 'The leader has changed, or has no majority.');
  }
  const header = { clusterId, index: node.replica.appliedIndex, takenAt: new Date().toISOString() };
  logOrder(log, call.request, 'takes a backup', { action: 'backup', index: header.index });
  for (const data of encodeBackup(header, node.coordinator.snapshot())) await send(call, { data });
}

async function relay(
  call: Call,
  { clusterId, node }: Running,
  { peers }: AdminContext,
): Promise<void> {
  const { leaderId } = node.replica;
  const address = leaderId === undefined ? undefined : peers.addressOf(leaderId);
  if (address === undefined) throw failure(status.UNAVAILABLE, 'The node knows no leader.');
  const leader = new BackupServiceClient(`dns:${address}`, peers.credentials, peerChannelOptions);
  const upstream = leader.backup({ ...call.request, clusterId });
  upstream.on('error', () => undefined);
  call.on('cancelled', () => upstream.cancel());
  try {
    for await (const part of upstream) await send(call, part as BackupPart);
  } finally {
    upstream.cancel();
    leader.close();
  }
}

/** Resolves when the next part may be made: the caller keeps up, and other work has had a turn. */
async function send(call: Call, part: BackupPart): Promise<void> {
  if (call.cancelled) throw failure(status.CANCELLED, 'The caller has gone.');
  const sent = await new Promise<boolean>((resolve) => {
    const settle = (written: boolean): void => {
      clearTimeout(timer);
      call.off('cancelled', giveUp);
      resolve(written);
    };
    const giveUp = (): void => settle(false);
    const timer = setTimeout(giveUp, STALL_TIMEOUT_MS);
    call.on('cancelled', giveUp);
    call.write(part, () => settle(true));
  });
  if (!sent) throw failure(status.ABORTED, 'The caller stopped reading the backup.');
  await nextTurn();
}
