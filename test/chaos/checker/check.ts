/** The verdict on a run. It is pure: a history and the findings go in, and sentences come out. */
import { type Mode, MODES } from '../transfer.js';
import type { Digest } from './digest.js';
import type { Findings } from './findings.js';
import { doubleHolders } from './holders.js';
import { type StatusOf, wrongBooks, wrongBranches, wrongReplies } from './outcomes.js';

/** What a run must have done for its passing to mean something. */
export interface Demands {
  readonly faults: readonly string[];
  /** In each mode. */
  readonly commits: number;
  readonly undos: number;
  readonly conflicts: number;
}

export interface Tally {
  calls: number;
  committed: number;
  /** Rolled back after a leg had written. */
  undone: number;
  toldUnknown: number;
  /** The caller was killed before it was told anything. */
  unanswered: number;
}

export interface Check {
  readonly promise: string;
  readonly violations: readonly string[];
}

export interface Verdict {
  readonly tallies: Readonly<Record<Mode, Tally>>;
  readonly checks: readonly Check[];
}

export function check(digest: Digest, findings: Findings, demands: Demands): Verdict {
  const { replicas, books, databaseLeftovers, stuck } = findings;
  const statusOf: StatusOf = (xid) =>
    xid === undefined ? 'never-begun' : (replicas[0].statuses.get(xid) ?? 'unknown');
  const tallies = tally(digest, statusOf);
  const checks: Record<string, Iterable<string>> = {
    'Each balance is the sum of exactly the committed transfers': wrongBooks(
      digest,
      statusOf,
      books,
    ),
    'Each caller was told the true outcome, or OUTCOME_UNKNOWN': wrongReplies(digest, statusOf),
    "Each branch got its transaction's outcome": wrongBranches(digest, statusOf),
    'No key had two holders': doubleHolders(digest, statusOf),
    'No transaction, lock, undo record, try or prepared XA branch is left': [
      ...new Set(replicas.flatMap(({ leftovers }) => leftovers)),
      ...databaseLeftovers,
    ],
    'The replicas agree': disagreements(replicas),
    'The services recovered, and met no error that an outage cannot explain': [
      ...stuck.map((name) => `${name} did not finish its work after the faults.`),
      ...digest.bugs,
    ],
    'The run did enough to prove this': shortfalls(digest, tallies, demands),
  };
  return {
    tallies,
    checks: Object.entries(checks).map(([promise, found]) => ({ promise, violations: [...found] })),
  };
}

function tally({ calls }: Digest, statusOf: StatusOf): Record<Mode, Tally> {
  const none = (): Tally => ({ calls: 0, committed: 0, undone: 0, toldUnknown: 0, unanswered: 0 });
  const tallies = { at: none(), tcc: none(), xa: none(), saga: none() };
  for (const { transfer, xid, wrote, told } of calls.values()) {
    const counts = tallies[transfer.mode];
    counts.calls++;
    if (statusOf(xid) === 'committed') counts.committed++;
    if (statusOf(xid) === 'rolled-back' && wrote) counts.undone++;
    if (told === 'unknown') counts.toldUnknown++;
    if (told === undefined) counts.unanswered++;
  }
  return tallies;
}

function* disagreements(replicas: Findings['replicas']): Generator<string> {
  const [first] = replicas;
  for (const { id, statuses, storedState } of replicas) {
    if (typeof storedState !== 'string')
      yield `${id}'s state does not load: ${storedState.message}`;
    else if (storedState !== first.storedState)
      yield `${first.id} and ${id} store different states.`;
    for (const [xid, status] of first.statuses) {
      const other = statuses.get(xid) ?? 'unknown';
      if (other !== status) yield `${xid} is ${status} on ${first.id}, and ${other} on ${id}.`;
    }
  }
}

function* shortfalls(
  { faults, conflicts }: Digest,
  tallies: Verdict['tallies'],
  demands: Demands,
): Generator<string> {
  for (const kind of demands.faults) if (!faults.has(kind)) yield `It never met ${kind}.`;
  const counts: [what: string, count: number, least: number][] = [
    ['lock conflicts', conflicts, demands.conflicts],
  ];
  for (const mode of MODES) {
    counts.push([`commits in ${mode}`, tallies[mode].committed, demands.commits]);
    counts.push([`rollbacks after a write in ${mode}`, tallies[mode].undone, demands.undos]);
  }
  for (const [what, count, least] of counts) {
    if (count < least) yield `It had ${count} ${what}, and needs ${least}.`;
  }
}
