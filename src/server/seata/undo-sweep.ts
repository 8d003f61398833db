/** Java clients delete old rows of `undo_log` only when they are told to, and only by age. */
import type { Coordinator } from '../../coordinator/coordinator.js';
import type { SeataClient } from './client.js';
import { resourceName } from './resources.js';
import { BranchType } from './wire/codes.js';

const DAY_MS = 24 * 3_600_000;
/** Seata's default, in case a cluster of its own still uses the same table. */
const LEAST_DAYS = 7;
/** The client compares its own calendar with times that the database wrote in its own zone. */
const MARGIN_DAYS = 2;
const MOST_DAYS = 0x7fff;

/** An age that no undo record of an unfinished transaction has, even if this replica lags. */
export function safeUndoAgeDays(
  replica: Pick<Coordinator, 'nowMs' | 'transactions'>,
  wallClockMs: number,
): number {
  // A transaction that this replica has not heard of began after the last entry that it has.
  const [oldest] = replica.transactions.values();
  const ageMs = Math.max(wallClockMs, replica.nowMs) - (oldest?.beganMs ?? replica.nowMs);
  return Math.min(MOST_DAYS, Math.max(LEAST_DAYS, Math.ceil(ageMs / DAY_MS) + MARGIN_DAYS));
}

/** Tells one client of each database. */
export function sweepUndoLogs(clients: Iterable<SeataClient>, saveDays: number): void {
  const swept = new Set<string>();
  for (const client of clients) {
    for (const resource of client.resources.all) {
      const name = resourceName(client.identity, resource);
      if (resource.mode !== 'at' || !resource.id.startsWith('jdbc:') || swept.has(name)) continue;
      swept.add(name);
      const request = { branchType: BranchType.AT, resourceId: resource.id, saveDays };
      client.tell({ type: 'delete-undo-log', ...request });
    }
  }
}
