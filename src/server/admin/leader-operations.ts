/** The admin calls that only a leader can answer. Each is safe to make again. */
import { isDeepStrictEqual } from 'node:util';
import { status } from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import type { Member } from '../../raft/ports.js';
import type { Replica } from '../../raft/replica.js';
import type { ChangeResult, Refusal, RefusalReason, TransferResult } from '../../raft/results.js';
import { formatAddress, parseAddress, parseNodeId } from '../config/values.js';
import type { PeerNetwork } from '../peers/peer-network.js';
import {
  AdminError,
  type AdminMethod,
  type AdminRequest,
  type AdminResponse,
} from './admin-client.js';
import type { MemberInfo, Membership } from './wire.js';

export type LeaderMethod = Exclude<AdminMethod, 'nodeStatus'>;
export type LeaderOperations = {
  [Method in LeaderMethod]: (request: AdminRequest<Method>) => Promise<AdminResponse<Method>>;
};

const PASSING: readonly RefusalReason[] = ['not-leader', 'busy', 'leadership-lost'];

function refused({ reason, message }: Refusal): AdminError {
  const code = PASSING.includes(reason) ? status.UNAVAILABLE : status.FAILED_PRECONDITION;
  return new AdminError(code, message);
}

export function argument<Value>(parse: (text: string) => Value, text: string): Value {
  try {
    return parse(text);
  } catch (error) {
    throw new AdminError(status.INVALID_ARGUMENT, errorMessage(error));
  }
}

export function describeMembers(members: readonly Member[]): MemberInfo[] {
  return members.map(({ id, role, attributes: { address = '', peerAddress = '' } }) => ({
    id,
    address,
    peerAddress,
    voter: role === 'voter',
  }));
}

/** Resolves once this node is known to lead, with all that was committed applied. */
export async function confirmLeadership(replica: Replica): Promise<void> {
  const confirmed = await new Promise<boolean>((resolve) => replica.read(resolve));
  if (!confirmed) throw new AdminError(status.UNAVAILABLE, 'No leader has a majority.');
}

export function memberOperations(
  replica: Replica,
  peers: PeerNetwork,
): Pick<LeaderOperations, 'listMembers' | 'addMember' | 'removeMember' | 'transferLeadership'> {
  const membership = (members: readonly Member[]): Membership => ({
    leaderId: replica.leaderId ?? '',
    members: describeMembers(members),
  });

  async function change(
    start: (done: (result: ChangeResult) => void) => void,
  ): Promise<Membership> {
    const result = await new Promise(start);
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
      if (known === undefined) return change((done) => replica.addMember({ id, attributes }, done));
      if (known.instanceId !== attributes.instanceId) {
        throw new AdminError(
          status.FAILED_PRECONDITION,
          `${id} is already a member, with another data folder. ` +
            `To replace it, first run "quorate member remove ${id}".`,
        );
      }
      if (isDeepStrictEqual({ ...known }, { ...attributes })) return membership(members);
      return change((done) => replica.updateMember(id, attributes, done));
    },

    async removeMember({ id }) {
      const members = await settledMembers();
      if (!members.some((member) => member.id === id)) return membership(members);
      return change((done) => replica.removeMember(id, done));
    },

    async transferLeadership(request) {
      const id = request.id === '' ? undefined : argument(parseNodeId, request.id);
      const result = await new Promise<TransferResult>((resolve) => {
        replica.transferLeadership(id, resolve);
      });
      if (result.kind === 'refused') throw refused(result);
      return { leaderId: result.leaderId };
    },
  };
}
