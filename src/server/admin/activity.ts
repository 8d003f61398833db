import { limits } from '../../protocol/limits.js';
import type { Replica } from '../../raft/replica.js';
import type { Leader } from '../node/leader.js';
import { BUCKETS_MS } from '../node/tallies.js';
import { cut } from '../node/text.js';
import type { Activity } from './wire.js';

const KEYS_SHOWN = 10;

/** The leader's figures as they are now. The console draws the differences between two of these. */
export function activityOf({ term }: Replica, leader: Leader): Activity {
  const { tallies, coordinator, lockQueue } = leader;
  const { commit, ...rollbacks } = tallies.decided;
  return {
    term,
    timeMs: leader.nowMs(),
    committed: commit,
    rolledBack: Object.values(rollbacks).reduce((sum, count) => sum + count),
    bucketsMs: [...BUCKETS_MS],
    transactionTimes: [...tallies.transactionTimes.counts],
    commitTimes: [...tallies.commitTimes.counts],
    unfinished: coordinator.transactions.size,
    needingAttention: leader.needingAttention.size,
    locksHeld: coordinator.locks.size,
    lockWaiters: lockQueue.size,
    phaseTwoBacklog: leader.phaseTwo.totals().backlog,
    contended: tallies.contention.top(KEYS_SHOWN).map(({ scope, key, collisions }) => {
      const holder = coordinator.locks.holder(scope, key);
      return {
        scope,
        key: cut(key, limits.nameLength),
        collisions,
        waiterCount: lockQueue.waitLists.queue(scope, key)?.tickets.length ?? 0,
        holderXid: holder === undefined ? '' : coordinator.xid(holder),
      };
    }),
  };
}
