/** What the console shows, put together from admin calls. */
import type { ClusterReport, NodeRow, TransactionsReport } from '../../protocol/console.js';
import { TransactionState } from '../../protocol/wire.js';
import { callAdmin } from '../admin/admin-client.js';
import { answerAtLeader, nodeStatus, type AdminContext } from '../admin/admin-service.js';
import { nameOf, summaryView } from '../admin/views.js';
import {
  ListTransactionsRequest,
  NodeRole,
  type ListTransactionsResponse,
  type MemberInfo,
  type NodeStatusResponse,
} from '../admin/wire.js';

const STATUS_TIMEOUT_MS = 1500;
const TRANSACTIONS_SHOWN = 50;

/** Asks every member, and needs no leader: it matters most when there is none. */
export async function clusterReport(context: AdminContext): Promise<ClusterReport> {
  const own = nodeStatus(context);
  const { credentials } = context.peers;
  const ask = async ({ id, peerAddress }: MemberInfo): Promise<NodeStatusResponse | undefined> => {
    if (id === own.id) return own;
    const answer = await callAdmin(
      peerAddress,
      'nodeStatus',
      {},
      STATUS_TIMEOUT_MS,
      credentials,
    ).catch(() => undefined);
    return answer?.id === id ? answer : undefined;
  };
  const answers = await Promise.all(own.members.map(ask));
  const [leader] = answers
    .filter((answer) => answer?.role === NodeRole.LEADER)
    .sort((a, b) => (b?.term ?? 0) - (a?.term ?? 0));

  const lagOf = (id: string): number | null => {
    if (id === leader?.id) return 0;
    const follower = leader?.followers.find((other) => other.id === id);
    return leader && follower ? Math.max(0, leader.commitIndex - follower.matchIndex) : null;
  };
  const nodes = own.members.map(({ id, address }, position): NodeRow => {
    const answer = answers[position];
    return {
      id,
      address,
      role: nameOf(NodeRole, answer?.role) ?? 'unreachable',
      term: answer?.term ?? null,
      lagEntries: lagOf(id),
      memoryBytes: answer?.memoryBytes ?? null,
    };
  });
  return { nodeId: own.id, clusterId: own.clusterId, nodes };
}

export async function transactionsReport(context: AdminContext): Promise<TransactionsReport> {
  const list = (state: TransactionState): Promise<ListTransactionsResponse> =>
    answerAtLeader(context)('listTransactions', {
      ...ListTransactionsRequest.decode(new Uint8Array()),
      state,
      limit: TRANSACTIONS_SHOWN,
    });
  const [stuck, oldest] = await Promise.all([
    list(TransactionState.NEEDS_ATTENTION),
    list(TransactionState.UNSPECIFIED),
  ]);
  // A map keeps each XID at the place where it first came.
  const byXid = new Map([...stuck.transactions, ...oldest.transactions].map((t) => [t.xid, t]));
  const transactions = [...byXid.values()].slice(0, TRANSACTIONS_SHOWN).map(summaryView);
  return { transactions, unfinished: oldest.matching };
}
