import { setTimeout as sleep } from 'node:timers/promises';
import type { ChannelCredentials } from '@grpc/grpc-js';
import type { Replica } from '../../raft/replica.js';
import type { NodeConfig } from '../config/load-config.js';
import type { Log } from '../node/ports.js';
import { callAdmin, type AdminError } from './admin-client.js';
import { describeMembers } from './member-operations.js';

const CALL_TIMEOUT_MS = 8000;
const RETRY_PAUSE_MS = 500;
const ADDRESSES = ['address', 'peerAddress', 'httpAddress', 'seataAddress'] as const;

/**
 * Has the cluster record the addresses of a member that was restarted with new ones. The leader
 * cannot find such a node, so the node asks every member until it has asked the leader.
 */
export async function announceAddresses(
  self: Pick<NodeConfig, 'id' | (typeof ADDRESSES)[number]>,
  replica: Replica,
  credentials: ChannelCredentials,
  log: Log,
  isClosed: () => boolean,
): Promise<void> {
  const { id, address, peerAddress } = self;
  const request = { id, peerAddress, operator: `node ${id}`, reason: 'It has new addresses.' };
  const warned = new Set<string>();
  const ask = (target: string): Promise<boolean> =>
    callAdmin(target, 'addMember', request, CALL_TIMEOUT_MS, credentials).then(
      () => true,
      (error: unknown) => {
        const { transient, message } = error as AdminError;
        if (!transient && !warned.has(target)) {
          warned.add(target);
          log.warn({ address, peerAddress }, `The leader refuses the new addresses. ${message}`);
        }
        return false;
      },
    );

  // A member keeps looking, since its own log may lag, and list it as it was two changes ago.
  while (!isClosed()) {
    const listed = replica.members.find((member) => member.id === id)?.attributes;
    if (!listed) return;
    if (ADDRESSES.some((name) => listed[name] !== self[name])) {
      const targets = describeMembers(replica.members).map((member) =>
        member.id === id ? peerAddress : member.peerAddress,
      );
      if ((await Promise.all(targets.map(ask))).includes(true)) {
        log.info({ address, peerAddress }, 'The cluster has recorded the new addresses');
      }
    }
    await sleep(RETRY_PAUSE_MS, undefined, { ref: false });
  }
}
