/** Finds keys that two transactions held at once. */
import { getOrAdd } from '../../../src/common/get-or-add.js';
import type { Digest } from './digest.js';
import type { StatusOf } from './outcomes.js';

interface Hold {
  readonly xid: string;
  readonly fromMs: number;
  readonly untilMs: number;
}

/**
 * A branch surely holds its keys from when its RM hears of the grant, until just before the first
 * message that could free them: its withdrawal, its transaction's commit, or the report of its undo.
 * The real hold is longer at both ends, so an overlap of two of these is proof.
 */
function holdsByKey({ calls, branches }: Digest, statusOf: StatusOf): Map<string, Hold[]> {
  const commitsMs = new Map<string | undefined, number | undefined>();
  for (const { xid, commitAskedMs } of calls.values()) {
    // A commit that lost to the timeout frees nothing.
    if (statusOf(xid) === 'committed') commitsMs.set(xid, commitAskedMs);
  }
  const holds = new Map<string, Hold[]>();
  for (const { xid, keys, grantedMs, withdrawnMs, finishedMs } of branches.values()) {
    const endsMs = [withdrawnMs, commitsMs.get(xid), finishedMs];
    const untilMs = Math.min(...endsMs.map((endMs) => endMs ?? Infinity));
    // A frozen RM can hear of a grant that is already over.
    if (grantedMs === undefined || grantedMs >= untilMs) continue;
    for (const key of keys)
      getOrAdd(holds, key, () => []).push({ xid, fromMs: grantedMs, untilMs });
  }
  return holds;
}

export function* doubleHolders(digest: Digest, statusOf: StatusOf): Generator<string> {
  for (const [key, holds] of holdsByKey(digest, statusOf)) {
    // By transaction, since one may take a key many times.
    const current = new Map<string, number>();
    for (const { xid, fromMs, untilMs } of holds.sort((a, b) => a.fromMs - b.fromMs)) {
      for (const [holder, endMs] of current) if (endMs <= fromMs) current.delete(holder);
      const rival = [...current.keys()].find((holder) => holder !== xid);
      if (rival !== undefined) yield `${xid} got ${key} at ${fromMs} ms, while ${rival} held it.`;
      current.set(xid, Math.max(untilMs, current.get(xid) ?? 0));
    }
  }
}
