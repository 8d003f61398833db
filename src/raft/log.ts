import { assert, required } from '../common/assert.js';
import type { Entry, LogPosition, Member, SnapshotMeta } from './ports.js';

/** What holding an entry costs besides its data, so that a limit in bytes also limits the count. */
const ENTRY_OVERHEAD_BYTES = 128;

export function entryBytes(entry: Entry): number {
  return ENTRY_OVERHEAD_BYTES + (entry.kind === 'command' ? entry.data.byteLength : 0);
}

interface Membership {
  readonly index: number;
  readonly members: readonly Member[];
}

/** The part of the log that is held in memory: every entry after `baseIndex`. */
export class RaftLog {
  #base: LogPosition = { index: 0, term: 0 };
  #entries: Entry[] = [];
  /** A running total of sizes: element 0 belongs to the base, element n to the nth entry. */
  #totalBytes = [0];
  /** In log order. The first one is in force at the base. */
  #memberships: Membership[] = [{ index: 0, members: [] }];
  #commitIndex = 0;

  get baseIndex(): number {
    return this.#base.index;
  }

  get lastIndex(): number {
    return this.#base.index + this.#entries.length;
  }

  get last(): LogPosition {
    return this.positionAt(this.lastIndex);
  }

  get commitIndex(): number {
    return this.#commitIndex;
  }

  /** The newest membership. It is in force from the moment it is appended, committed or not. */
  get members(): readonly Member[] {
    return this.#newestMembership().members;
  }

  get membersIndex(): number {
    return this.#newestMembership().index;
  }

  membersAt(index: number): readonly Member[] {
    return this.#membershipAt(index).members;
  }

  entryAt(index: number): Entry {
    return required(this.#entries[index - this.#base.index - 1], 'a log entry');
  }

  positionAt(index: number): LogPosition {
    return index === this.#base.index ? this.#base : { index, term: this.entryAt(index).term };
  }

  termAt(index: number): number | undefined {
    if (index === this.#base.index) return this.#base.term;
    return index < this.#base.index ? undefined : this.#entries[index - this.#base.index - 1]?.term;
  }

  has({ index, term }: LogPosition): boolean {
    return this.termAt(index) === term;
  }

  /**
   * The highest index at which this log could agree with one that holds `position`. It skips whole
   * terms, and is below the base if the answer lies in the compacted part.
   */
  lastPossibleMatch(position: LogPosition): number {
    let index = Math.min(position.index, this.lastIndex);
    while (index >= this.baseIndex && this.positionAt(index).term > position.term) index--;
    return index;
  }

  /** The size of the entries after `afterIndex`, up to and including `upToIndex`. */
  bytesBetween(afterIndex: number, upToIndex: number): number {
    return this.#totalAt(upToIndex) - this.#totalAt(afterIndex);
  }

  /** The entries from `firstIndex` on that fit in `maxBytes`. The first one always fits. */
  slice(firstIndex: number, maxBytes = Infinity): Entry[] {
    const entries: Entry[] = [];
    for (let index = firstIndex; index <= this.lastIndex; index++) {
      if (index > firstIndex && this.bytesBetween(firstIndex - 1, index) > maxBytes) break;
      entries.push(this.entryAt(index));
    }
    return entries;
  }

  append(entry: Entry): void {
    assert(entry.index === this.lastIndex + 1, 'the log has no gaps');
    assert(entry.term >= this.last.term, 'terms never fall along the log');
    this.#totalBytes.push(this.#totalAt(this.lastIndex) + entryBytes(entry));
    this.#entries.push(entry);
    if (entry.kind === 'members') this.#memberships.push(entry);
  }

  /** Drops the entry at `index` and all after it. A membership among them is undone. */
  truncateFrom(index: number): void {
    assert(index > this.#commitIndex, 'a committed entry is never replaced');
    this.#entries.length = index - this.#base.index - 1;
    this.#totalBytes.length = this.#entries.length + 1;
    this.#memberships = this.#memberships.filter((membership) => membership.index < index);
  }

  commitTo(index: number): void {
    assert(index <= this.lastIndex, 'only entries in the log are committed');
    this.#commitIndex = Math.max(this.#commitIndex, index);
  }

  /** Forgets the entries that a snapshot at `snapshotIndex` covers, but for the last `tailBytes`. */
  compact(snapshotIndex: number, tailBytes: number): void {
    let index = this.baseIndex;
    while (index < snapshotIndex && this.bytesBetween(index, snapshotIndex) > tailBytes) index++;
    const count = index - this.baseIndex;
    const later = this.#memberships.filter((membership) => membership.index > index);
    this.#memberships = [this.#membershipAt(index), ...later];
    this.#base = this.positionAt(index);
    this.#entries = this.#entries.slice(count);
    this.#totalBytes = this.#totalBytes.slice(count);
  }

  /** Replaces the whole log with a snapshot. */
  reset({ index, term, members }: SnapshotMeta): void {
    assert(index > this.#commitIndex, 'a snapshot never rewinds the log');
    this.#base = { index, term };
    this.#entries = [];
    this.#totalBytes = [0];
    this.#memberships = [{ index, members }];
    this.#commitIndex = index;
  }

  #totalAt(index: number): number {
    return required(this.#totalBytes[index - this.#base.index], 'the size of a log entry');
  }

  #newestMembership(): Membership {
    return required(this.#memberships[this.#memberships.length - 1], 'a membership');
  }

  #membershipAt(index: number): Membership {
    return required(
      this.#memberships.findLast((membership) => membership.index <= index),
      'the membership at an index',
    );
  }
}
