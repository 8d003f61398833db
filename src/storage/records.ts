/** What is kept in LevelDB, under which keys, and in which bytes. */
import { crc32 } from 'node:zlib';
import { Packr } from 'msgpackr';
import type { Entry, HardState, Member, SnapshotMeta } from '../raft/ports.js';
import { Damage } from './storage-error.js';

/** What seldom changes: whose data this is, and the snapshot that the log continues. */
export interface Base {
  readonly instanceId: string;
  /** Undefined until the node has founded or joined a cluster. */
  readonly clusterId: string | undefined;
  /** The cluster's first members, kept for a founder that starts late. */
  readonly founders: readonly Member[];
  /** A digest of the state that the folder was restored with, or empty. */
  readonly restoredFrom: string;
  readonly snapshot: { readonly name: string; readonly meta: SnapshotMeta } | undefined;
}

/**
 * Part of every write. LevelDB skips a damaged stretch of its write-ahead log and applies what
 * follows, which can leave an overwritten record in place with a checksum that is valid in itself.
 * So the head vouches for all the other records together.
 */
export interface Head {
  /** Counts the writes. */
  readonly sequence: number;
  readonly hardState: HardState;
  readonly lastIndex: number;
  /** The sum of the checksums of the base and of the entries after the snapshot. */
  readonly checksumSum: number;
}

export interface KeyRange {
  readonly gte: string;
  readonly lt: string;
}

const hex = (value: number): string => value.toString(16).padStart(14, '0');

// The head sorts right after the newest entries. A table of recent writes then overlaps only the
// table before it, and LevelDB's compactions leave older entries and the snapshot alone.
export const keys = {
  base: 'base',
  chunk: (snapshotName: string, position: number) => `chunk/${snapshotName}/${hex(position)}`,
  entry: (index: number) => `entry/${hex(index)}`,
  head: 'head',
} as const;

// '0' is the character after '/'.
const under = (prefix: string): KeyRange => ({ gte: `${prefix}/`, lt: `${prefix}0` });

export const ranges = {
  allChunks: under('chunk'),
  chunks: (snapshotName: string) => under(`chunk/${snapshotName}`),
  entries: (first: number, last: number): KeyRange => ({
    gte: keys.entry(first),
    lt: keys.entry(last + 1),
  }),
} as const;

const CHECKSUM_BYTES = 4;
const packr = new Packr({ useRecords: false });

/** Puts a checksum in front. It covers the key, so a value found under another key fails it. */
export function seal(key: string, payload: Uint8Array): Buffer {
  const record = Buffer.allocUnsafe(CHECKSUM_BYTES + payload.length);
  record.set(payload, CHECKSUM_BYTES);
  record.writeUInt32LE(checksum(key, record));
  return record;
}

export function unseal(key: string, record: Buffer | undefined, what: string): Buffer {
  if (record === undefined) throw new Damage(`${what} is missing`);
  if (record.length < CHECKSUM_BYTES || checksumOf(record) !== checksum(key, record)) {
    throw new Damage(`${what} fails its checksum`);
  }
  return record.subarray(CHECKSUM_BYTES);
}

function checksum(key: string, record: Buffer): number {
  const ofKey = crc32(key);
  return record.length > CHECKSUM_BYTES ? crc32(record.subarray(CHECKSUM_BYTES), ofKey) : ofKey;
}

export function checksumOf(record: Buffer): number {
  return record.readUInt32LE();
}

/** Adds checksums, modulo 2^32. */
export function sumOf(checksums: readonly number[]): number {
  return checksums.reduce((sum, value) => (sum + value) >>> 0, 0);
}

export function encodeBase(base: Base): Buffer {
  return seal(keys.base, packr.pack(base));
}

export function decodeBase(record: Buffer | undefined): Base {
  return packr.unpack(unseal(keys.base, record, "the node's base record")) as Base;
}

type PackedHead = [number, number, string | undefined, number, number, number];

export function encodeHead({ sequence, hardState, lastIndex, checksumSum }: Head): Buffer {
  const { term, votedFor, commitIndex } = hardState;
  const packed: PackedHead = [sequence, term, votedFor, commitIndex, lastIndex, checksumSum];
  return seal(keys.head, packr.pack(packed));
}

export function decodeHead(record: Buffer | undefined): Head {
  const [sequence, term, votedFor, commitIndex, lastIndex, checksumSum] = packr.unpack(
    unseal(keys.head, record, 'the record of the term and vote'),
  ) as PackedHead;
  return { sequence, hardState: { term, votedFor, commitIndex }, lastIndex, checksumSum };
}

/** The type of the content tells the kind of the entry. */
type PackedEntry = [term: number, content?: Uint8Array | readonly Member[]];

function packEntry(entry: Entry): PackedEntry {
  switch (entry.kind) {
    case 'command':
      return [entry.term, entry.data];
    case 'members':
      return [entry.term, entry.members];
    case 'empty':
      return [entry.term];
  }
}

export function encodeEntry(key: string, entry: Entry): Buffer {
  return seal(key, packr.pack(packEntry(entry)));
}

export function decodeEntry(index: number, record: Buffer | undefined): Entry {
  const payload = unseal(keys.entry(index), record, `log entry ${index}`);
  const [term, content] = packr.unpack(payload) as PackedEntry;
  if (content === undefined) return { index, term, kind: 'empty' };
  return content instanceof Uint8Array
    ? { index, term, kind: 'command', data: content }
    : { index, term, kind: 'members', members: content };
}
