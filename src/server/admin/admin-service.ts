/** Serves admin calls: on the client port for operators, and on the peer port for followers. */
import { setTimeout as sleep } from 'node:timers/promises';
import { status, type handleUnaryCall, type Server } from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import type { Replica } from '../../raft/replica.js';
import { parseNodeId } from '../config/values.js';
import type { CoordinatorNode } from '../node/coordinator-node.js';
import type { Log } from '../node/ports.js';
import type { PeerNetwork } from '../peers/peer-network.js';
import { activityOf } from './activity.js';
import { AdminError, callAdmin, type AdminRequest, type AdminResponse } from './admin-client.js';
import { argument, type LeaderMethod, type LeaderOperations } from './leader-operations.js';
import { describeMembers, memberOperations } from './member-operations.js';
import { transactionOperations } from './transaction-operations.js';
import {
  AdminServiceService,
  NodeRole,
  NodeStatusResponse,
  type AdminServiceServer,
  type Membership,
  type RemoveMemberRequest,
} from './wire.js';

export interface Running {
  readonly clusterId: string;
  readonly replica: Replica;
  readonly node: CoordinatorNode;
}

export interface AdminContext {
  readonly id: string;
  readonly peers: PeerNetwork;
  readonly log: Log;
  /** Undefined while the node waits to become part of a cluster. */
  running(): Running | undefined;
}

type Route = <Method extends LeaderMethod>(
  method: Method,
  request: AdminRequest<Method>,
) => Promise<AdminResponse<Method>>;

const PATIENCE_MS = 5000;
const RETRY_PAUSE_MS = 50;
const FORWARD_TIMEOUT_MS = 8000;

const noLeader = (id: string): AdminError =>
  new AdminError(
    status.UNAVAILABLE,
    `${id} knows no leader. A majority of the nodes must be up: see "quorate status".`,
  );

function roleOf(id: string, replica: Replica): NodeRole {
  if (replica.role === 'leader') return NodeRole.LEADER;
  if (replica.role !== 'follower') return NodeRole.CANDIDATE;
  const self = replica.members.find((member) => member.id === id);
  return self?.role === 'voter' ? NodeRole.FOLLOWER : NodeRole.LEARNER;
}

export function nodeStatus(context: AdminContext): NodeStatusResponse {
  const { id } = context;
  const running = context.running();
  const known = { id, memoryBytes: process.memoryUsage.rss() };
  if (running === undefined) {
    return { ...NodeStatusResponse.decode(new Uint8Array()), ...known, role: NodeRole.WAITING };
  }
  const { clusterId, replica } = running;
  const { leaderId = '', members, peers, ...positions } = replica.status();
  return {
    ...positions,
    ...known,
    clusterId,
    leaderId,
    role: roleOf(id, replica),
    serving: replica.serving,
    members: describeMembers(members),
    followers: [...peers],
  };
}

function answerHere(context: AdminContext): Route {
  return (method, request) => {
    const node = context.running()?.node;
    if (!node?.leader) return Promise.reject(noLeader(context.id));
    const { leader } = node;
    const operations: LeaderOperations = {
      ...memberOperations(node.replica, context.peers, context.log),
      ...transactionOperations(node.replica, leader, context.log),
      showActivity: () => Promise.resolve(activityOf(node.replica, leader)),
    };
    return operations[method](request);
  };
}

/** Follows the leader through elections, and waits for a change that is under way. */
export function answerAtLeader(context: AdminContext): Route {
  const attempt: Route = (method, request) => {
    const leaderId = context.running()?.replica.leaderId ?? context.id;
    const address = leaderId === context.id ? undefined : context.peers.addressOf(leaderId);
    if (address === undefined) return answerHere(context)(method, request);
    return callAdmin(address, method, request, FORWARD_TIMEOUT_MS, context.peers.credentials);
  };
  return async (method, request) => {
    const giveUpAtMs = performance.now() + PATIENCE_MS;
    for (let repeated = false; ; repeated = true) {
      try {
        return await attempt(method, request);
      } catch (error) {
        if (!(error instanceof AdminError)) throw error;
        // An order that has taken effect no longer fits, so its own repeat is refused.
        if (repeated && method === 'operateTransaction' && !error.transient) {
          const doubt = 'But an earlier attempt lost its leader, and may have taken effect.';
          throw new AdminError(error.code, `${error.message} ${doubt}`);
        }
        if (!error.transient || performance.now() > giveUpAtMs) throw error;
        await sleep(RETRY_PAUSE_MS);
      }
    }
  };
}

/** A leader takes the removal of a stranger for a repeat, so a mistyped id is caught before. */
async function removeKnownMember(route: Route, request: RemoveMemberRequest): Promise<Membership> {
  const { id } = request;
  const ids = (await route('listMembers', {})).members.map((member) => member.id);
  if (ids.includes(id)) return route('removeMember', request);
  const message = `${id} is not a member. The members are ${ids.join(', ')}.`;
  throw new AdminError(status.FAILED_PRECONDITION, message);
}

function unary<Request, Response>(
  answer: (request: Request) => Promise<Response> | Response,
): handleUnaryCall<Request, Response> {
  return ({ request }, respond) => {
    Promise.resolve(request)
      .then(answer)
      .then(
        (response) => respond(null, response),
        (error: unknown) => {
          const code = error instanceof AdminError ? error.code : status.INTERNAL;
          respond({ code, details: errorMessage(error) });
        },
      );
  };
}

export function addAdminService(
  server: Server,
  context: AdminContext,
  port: 'client' | 'peer',
): void {
  const route = port === 'client' ? answerAtLeader(context) : answerHere(context);
  const handlers: AdminServiceServer = {
    nodeStatus: unary(() => nodeStatus(context)),
    listMembers: unary((request) => route('listMembers', request)),
    addMember: unary((request) => route('addMember', request)),
    removeMember: unary((request) => {
      const checked = { ...request, id: argument(parseNodeId, request.id) };
      return port === 'client' ? removeKnownMember(route, checked) : route('removeMember', checked);
    }),
    transferLeadership: unary((request) => route('transferLeadership', request)),
    listTransactions: unary((request) => route('listTransactions', request)),
    showTransaction: unary((request) => route('showTransaction', request)),
    operateTransaction: unary((request) => route('operateTransaction', request)),
    listLocks: unary((request) => route('listLocks', request)),
    showActivity: unary((request) => route('showActivity', request)),
  };
  server.addService(AdminServiceService, handlers);
}
