import type { AdminContext } from '../admin/admin-service.js';

/** Under load a healthy follower is a few entries behind. */
const MAX_LAG_ENTRIES = 100;

/** Why the node should get no clients, or undefined if it is ready for them. */
export function whyNotReady(context: Pick<AdminContext, 'id' | 'running'>): string | undefined {
  const running = context.running();
  if (!running) return 'It is loading its data, or waiting to become part of a cluster.';
  const { replica, node } = running;
  if (!replica.members.some(({ id }) => id === context.id)) return 'It is not a member.';
  if (replica.leaderId === undefined) return 'It knows no leader.';
  if (replica.role === 'leader') return node.leader ? undefined : 'It is taking over as leader.';
  const lag = replica.leaderCommitIndex - replica.appliedIndex;
  return lag > MAX_LAG_ENTRIES ? `It is ${lag} log entries behind the leader.` : undefined;
}
