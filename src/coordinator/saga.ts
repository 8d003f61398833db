/** What a transaction holds when it is a saga. Its one branch is the run, with the input as data. */

// Every replica must use the same values.
export const JOURNAL_STEPS = 10_000;
export const JOURNAL_BYTES = 16 * 1024 * 1024;

export interface JournalEntry {
  readonly kind: 'started' | 'succeeded' | 'failed' | 'compensated';
  readonly step: string;
  readonly data: Uint8Array;
}

export interface Journal {
  /**
   * Shared with later versions of this journal, which only append. So recording a step copies
   * nothing, and a snapshot still sees what it captured: the first `length` entries.
   */
  readonly shared: JournalEntry[];
  readonly length: number;
  readonly steps: number;
  readonly bytes: number;
}

/** What makes a start safe to repeat. */
export interface SagaKey {
  readonly key: string;
  /** Whether `key` is an id that the caller chose, rather than the key of one request. */
  readonly chosen: boolean;
}

export interface Saga extends SagaKey {
  /** The fencing token of the latest claim. */
  readonly token: number;
  /** The request key of that claim. Empty while no runner may record anything. */
  readonly claimKey: string;
  readonly journal: Journal;
  /** What the runner gave when it decided the saga: the return value, or the failure. */
  readonly result: Uint8Array | undefined;
}

export function emptyJournal(): Journal {
  return { shared: [], length: 0, steps: 0, bytes: 0 };
}

export function entriesOf({ shared, length }: Journal): JournalEntry[] {
  return shared.slice(0, length);
}

/** Only the latest version of a journal may be appended to. */
export function append(journal: Journal, entries: readonly JournalEntry[]): Journal {
  for (const entry of entries) journal.shared.push(entry);
  return {
    shared: journal.shared,
    length: journal.length + entries.length,
    steps: journal.steps + countOf('started', entries),
    bytes: journal.bytes + entryBytes(entries),
  };
}

/** A full journal still takes one bare note of compensation per step, or it could never end. */
export function hasRoomFor(journal: Journal, entries: readonly JournalEntry[]): boolean {
  const steps = journal.steps + countOf('started', entries);
  if (steps > JOURNAL_STEPS || journal.length + entries.length > 3 * steps) return false;
  const bare = entries.every(({ kind, data }) => kind === 'compensated' && data.length === 0);
  return bare || journal.bytes + entryBytes(entries) <= JOURNAL_BYTES;
}

export function countOf(kind: JournalEntry['kind'], entries: readonly JournalEntry[]): number {
  return entries.reduce((count, entry) => count + Number(entry.kind === kind), 0);
}

export function entryBytes(entries: readonly JournalEntry[]): number {
  return entries.reduce((bytes, { step, data }) => bytes + 100 + step.length + data.length, 0);
}

/** Roughly what a saga costs in memory, beyond its branch. */
export function sagaBytes({ key, journal, result }: Saga): number {
  return 200 + key.length + journal.bytes + (result?.length ?? 0);
}

export function holdsToken(saga: Saga, token: number): boolean {
  return saga.claimKey !== '' && saga.token === token;
}
