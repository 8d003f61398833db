/** Every metric, read from the node at the moment of a scrape. docs/monitoring.md lists them. */
import { getHeapStatistics } from 'node:v8';
import type { PeerStatus } from '../../raft/results.js';
import type { CoordinatorNode } from '../node/coordinator-node.js';
import type { Leader } from '../node/leader.js';
import type { Durations } from '../node/tallies.js';
import type { Security } from '../security/security.js';
import { counter, gauge, histogram, type Metric } from './exposition.js';

interface Sources {
  /** Undefined while the node is not part of a cluster. */
  readonly node: CoordinatorNode | undefined;
  readonly ready: boolean;
  readonly leaderChanges: number;
  readonly security: Security;
  readonly syncTimes: Durations;
  readonly loopDelays: Durations;
}

export function metricsOf({ node, ready, leaderChanges, security, ...times }: Sources): Metric[] {
  const hasLeader = node?.replica.leaderId !== undefined;
  return [
    gauge('ready', '1 while /readyz answers 200.', Number(ready)),
    gauge('raft_has_leader', '1 while this node knows a leader.', Number(hasLeader)),
    gauge('raft_is_leader', '1 while this node leads.', Number(node?.replica.role === 'leader')),
    counter('raft_leader_changes', 'Leaders seen after the first.', leaderChanges),
    histogram('storage_sync', 'One synced write of the log.', times.syncTimes),
    histogram('event_loop_delay', 'How late a timer fires.', times.loopDelays),
    certificateExpiries(security),
    ...processMetrics(),
    ...(node ? [raftMetrics, stateMetrics, leaderMetrics, tallies].flatMap((of) => of(node)) : []),
  ];
}

function certificateExpiries({ certificate, peerCertificate }: Security): Metric {
  const expiries = [certificate, peerCertificate].flatMap((one) => one?.expiries ?? []);
  const seconds = Object.fromEntries(expiries.map(({ setting, atMs }) => [setting, atMs / 1000]));
  return gauge('certificate_expiry_time_seconds', 'Since 1970.', ['of', seconds]);
}

function processMetrics(): Metric[] {
  const { user, system } = process.cpuUsage();
  const heap = getHeapStatistics();
  return [
    counter('process_cpu_seconds', 'CPU time of all threads.', (user + system) / 1e6),
    gauge('process_resident_memory_bytes', 'Resident memory.', process.memoryUsage.rss()),
    gauge('process_heap_used_bytes', 'The JavaScript heap in use.', heap.used_heap_size),
    gauge('process_heap_limit_bytes', 'The most that the heap may take.', heap.heap_size_limit),
    gauge('process_start_time_seconds', 'Since 1970.', performance.timeOrigin / 1000),
  ];
}

function raftMetrics({ replica }: CoordinatorNode): Metric[] {
  const status = replica.status();
  const voters = status.members.filter(({ role }) => role === 'voter');
  const byFollower = (read: (peer: PeerStatus) => number): [string, Record<string, number>] => [
    'follower',
    Object.fromEntries(status.peers.map((peer) => [peer.id, read(peer)])),
  ];
  return [
    gauge('raft_term', 'The current term.', status.term),
    gauge('raft_voters', 'Members that count towards a majority.', voters.length),
    gauge('raft_last_index', 'The last log entry held.', status.lastIndex),
    gauge('raft_commit_index', 'The last entry known to be on a majority.', status.commitIndex),
    gauge('raft_applied_index', 'The last entry applied.', status.appliedIndex),
    gauge('raft_snapshot_index', 'The last entry in the stored snapshot.', status.snapshotIndex),
    gauge('raft_log_bytes', 'The part of the log held in memory.', status.logBytes),
    gauge(
      'raft_follower_lag_entries',
      'Committed entries that a follower is not known to have stored.',
      byFollower(({ matchIndex }) => Math.max(0, status.commitIndex - matchIndex)),
    ),
    gauge(
      'raft_follower_silent_seconds',
      "The time since a follower's last message.",
      byFollower(({ silentMs }) => silentMs / 1000),
    ),
  ];
}

function stateMetrics({ coordinator, settings }: CoordinatorNode): Metric[] {
  const limits = {
    transactions: settings.openTransactions,
    locks: settings.locks,
    branch_bytes: settings.branchBytes,
    lock_waiters: settings.lockWaiters,
  };
  return [
    gauge('transactions_unfinished', 'Sagas included.', coordinator.transactions.size),
    gauge('locks_held', 'Keys that are locked.', coordinator.locks.size),
    gauge('branch_bytes', 'Memory of branches and saga journals.', coordinator.branchBytes),
    gauge('limit', 'The limits that this node enforces while it leads.', ['of', limits]),
  ];
}

function leaderMetrics({ leader }: CoordinatorNode): Metric[] {
  const { backlog = 0, unserved = 0, sagas = 0 } = leader?.phaseTwo.totals() ?? {};
  const stuck = leader?.needingAttention.size ?? 0;
  const oldestSeconds = leader ? oldestAgeMs(leader) / 1000 : 0;
  return [
    gauge('transactions_needing_attention', 'Those that wait for an operator.', stuck),
    gauge('transaction_oldest_seconds', 'The oldest unfinished one, bar sagas.', oldestSeconds),
    gauge('sagas_running', 'Sagas that are unfinished and need no operator.', sagas),
    gauge('lock_waiters', 'Requests in the lock queues.', leader?.lockQueue.size ?? 0),
    gauge('phase_two_backlog', 'Branches whose commit or rollback is due.', backlog),
    gauge('phase_two_unserved', 'The backlog of resources that no client has open.', unserved),
  ];
}

/** A saga may rightly run for days. */
function oldestAgeMs(leader: Leader): number {
  for (const { saga, beganMs } of leader.coordinator.transactions.values()) {
    if (!saga) return Math.max(0, leader.nowMs() - beganMs);
  }
  return 0;
}

function tallies({ tallies: counted }: CoordinatorNode): Metric[] {
  const { decided, lockFailures, refusals } = counted;
  return [
    counter('transactions_begun', 'Transactions begun, sagas included.', counted.begun),
    counter('transactions_decided', 'Commits, and rollbacks by reason.', ['outcome', decided]),
    counter('lock_failures', 'Requests that did not get their locks.', ['reason', lockFailures]),
    counter('phase_two_retries', 'Attempts that failed or timed out.', counted.phaseTwoRetries),
    counter('requests_refused', 'Requests that the leader had no room for.', ['code', refusals]),
    histogram(
      'transaction',
      "From a transaction's begin to its decision.",
      counted.transactionTimes,
    ),
    histogram('raft_commit', 'From proposing a log entry to applying it.', counted.commitTimes),
    histogram('lock_wait', 'The time in a lock queue, of those that waited.', counted.lockWaits),
  ];
}
