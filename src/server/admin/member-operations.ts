/** The admin calls about the members, and which of them leads. */
import { isDeepStrictEqual } from 'node:util';
import { status } from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import type { Member } from '../../raft/ports.js';
import type { Replica } from '../../raft/replica.js';
import type { ChangeResult, Refusal, RefusalReason, TransferResult } from '../../raft/results.js';
import { formatAddress, parseAddress, parseNodeId } from '../config/values.js';
import type { Log } from '../node/ports.js';
import type { PeerNetwork } from '../peers/peer-network.js';
import { AdminError } from './admin-client.js';
import { argument, confirmLeadership, type LeaderOperations } from './leader-operations.js';
import { logOrder, type Signature } from './log-order.js';
import type { MemberInfo, Membership } from './wire.js';

const PASSING: readonly RefusalReason[] = ['not-leader', 'busy', 'leadership-lost'];

function refused({ reason, message }: Refusal): AdminError {
  const code = PASSING.includes(reason) ? status.UNAVAILABLE : status.FAILED_PRECONDITION;
  return new AdminError(code, message);
}

export function describeMembers(members: readonly Member[]): MemberInfo[] {
  return members.map(({ id, role, attributes: { address = '', peerAddress = '' } }) => ({
    id,
    address,
    peerAddress,
    voter: role === 'voter',
  }));
}

export function memberOperations(
  replica: Replica,
  peers: PeerNetwork,
  log: Log,
): Pick<LeaderOperations, 'listMembers' | 'addMember' | 'removeMember' | 'transferLeadership'> {
  const membership = (members: readonly Member[]): Membership => ({
    leaderId: replica.leaderId ?? '',
    members: describeMembers(members),
  });

  async function change(
    signature: Signature,
    fields: { action: 'add' | 'move' | 'remove'; member: string; peerAddress?: string },
    start: (done: (result: ChangeResult) => void) => void,
  ): Promise<Membership> {
    const before = replica.members;
    const pending = new Promise(start);
    // A change that has to wait its turn is asked for again and again, and is logged once it starts.
    if (replica.members !== before) logOrder(log, signature, 'changes the members', fields);
    const result = await pending;
    if (result.kind === 'refused') throw refused(result);
    return membership(result.members);
  }

  /** The members that no later leader can take back. */
  async function settledMembers(): Promise<readonly Member[]> {
    await confirmLeadership(replica);
    return replica.committedMembers;
  }

  return {
    listMembers: async () => membership(await settledMembers()),

    async addMember(request) {
      const id = argument(parseNodeId, request.id);
      const peerAddress = formatAddress(argument(parseAddress, request.peerAddress));
      const attributes = await peers.introduce({ id, peerAddress }).catch((error: unknown) => {
        throw new AdminError(status.FAILED_PRECONDITION, errorMessage(error));
      });
      const members = await settledMembers();
      const known = members.find((member) => member.id === id)?.attributes;
      if (known === undefined) {
        const fields = { action: 'add', member: id, peerAddress } as const;
        return change(request, fields, (done) => replica.addMember({ id, attributes }, done));
      }
      if (known.instanceId !== attributes.instanceId) {
        throw new AdminError(
          status.FAILED_PRECONDITION,
          `${id} is already a member, with another data folder. ` +
            `To replace it, first run "quorate member remove ${id}".`,
        );
      }
      if (isDeepStrictEqual({ ...known }, { ...attributes })) return membership(members);
      const fields = { action: 'move', member: id, peerAddress } as const;
      return change(request, fields, (done) => replica.updateMember(id, attributes, done));
    },

    async removeMember(request) {
      const { id } = request;
      const members = await settledMembers();
      if (!members.some((member) => member.id === id)) return membership(members);
      return change(request, { action: 'remove', member: id }, (done) =>
        replica.removeMember(id, done),
      );
    },

    async transferLeadership(request) {
      const id = request.id === '' ? undefined : argument(parseNodeId, request.id);
      logOrder(log, request, 'asks for another leader', { action: 'transfer', member: id });
      const result = await new Promise<TransferResult>((resolve) => {
        replica.transferLeadership(id, resolve);
      });
      if (result.kind === 'refused') throw refused(result);
      return { leaderId: result.leaderId };
    },
  };
}
