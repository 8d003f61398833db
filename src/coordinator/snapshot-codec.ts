import { assert, required } from '../common/assert.js';
import { getOrAdd } from '../common/get-or-add.js';
import { Ids, type IdState } from './ids.js';
import type { OutcomePage } from './outcomes.js';
import { NO_DATA, pack, packData, unpack } from './packing.js';
import type { EndedSaga } from './saga-index.js';
import { append, emptyJournal, entriesOf, type JournalEntry, type Saga } from './saga.js';
import { State } from './state.js';
import { OPEN, type Branch, type Outcome, type Phase, type Transaction } from './transaction.js';

const FORMAT_VERSION = 1;

// Both keep the making of one chunk to a few milliseconds, however large a transaction is.
const CHUNK_BYTES = 128 * 1024;
const KEYS_PER_ROW = 256;

/**
 * A transaction's row is followed by those of its branches, and each branch's by its keys. Then, for
 * a saga, come its own row and its journal.
 */
type Row =
  | [
      'header',
      nowMs: number,
      eras: [clusterId: string, firstId: number][],
      lastTransactionId: number,
      lastBranchId: number,
    ]
  | ['outcomes', page: number, lastWriteMs: number, codes: Uint8Array]
  | [
      'transaction',
      id: number,
      name: string,
      requestKey: string,
      beganMs: number,
      deadlineMs: number,
      phase: Exclude<Phase['kind'], 'decided'> | Outcome,
    ]
  | [
      'branch',
      id: number,
      resource: string,
      clientId: string,
      requestKey: string,
      data: Uint8Array | null,
      releaseLocksOnCommit: boolean,
      mustReport: boolean,
      state: Branch['state'],
      stall: [error: string, evidence: string] | null,
      override: NonNullable<Branch['override']> | null,
    ]
  | ['locks', scope: string, keys: string[]]
  | ['more-keys', keys: string[]]
  | [
      'saga',
      key: string,
      chosen: boolean,
      token: number,
      claimKey: string,
      result: Uint8Array | null,
    ]
  | ['journal', JournalEntry['kind'], step: string, data: Uint8Array | null]
  | [
      'ended-saga',
      id: number,
      name: string,
      key: string,
      chosen: boolean,
      endedMs: number,
      Outcome,
      result: Uint8Array | null,
    ];

type RowOf<Tag extends Row[0]> = Extract<Row, [Tag, ...unknown[]]>;
type PackedChunk = [version: number, rows: Row[]];

/** Captures the state now. The chunks are made later, one per call, from records that never change. */
export function captureSnapshot(state: State): Generator<Uint8Array, void> {
  const transactions = Array.from(state.transactions.values());
  return chunksOf(
    rowsOf(
      state.nowMs,
      state.ids.capture(),
      state.outcomes.capture(),
      state.sagas.capture(),
      transactions,
    ),
  );
}

function* chunksOf(rows: Iterable<Row>): Generator<Uint8Array, void> {
  let pending: Row[] = [];
  let bytes = 0;
  for (const row of rows) {
    if (bytes >= CHUNK_BYTES) {
      yield pack([FORMAT_VERSION, pending] satisfies PackedChunk);
      pending = [];
      bytes = 0;
    }
    pending.push(row);
    bytes += roughBytes(row);
  }
  yield pack([FORMAT_VERSION, pending] satisfies PackedChunk);
}

function roughBytes(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return value.length + 2;
  if (!Array.isArray(value)) return 8;
  let bytes = 2;
  for (const item of value) bytes += roughBytes(item);
  return bytes;
}

function* rowsOf(
  nowMs: number,
  ids: IdState,
  pages: readonly OutcomePage[],
  endedSagas: readonly EndedSaga[],
  transactions: readonly Transaction[],
): Generator<Row> {
  const eras = ids.eras.map((era): [string, number] => [era.clusterId, era.firstId]);
  yield ['header', nowMs, eras, ids.lastTransactionId, ids.lastBranchId];
  for (const page of pages) yield ['outcomes', page.number, page.lastWriteMs, page.codes];
  for (const { id, name, key, chosen, endedMs, outcome, result } of endedSagas) {
    yield ['ended-saga', id, name, key, chosen, endedMs, outcome, result ?? null];
  }
  for (const { id, name, requestKey, beganMs, deadlineMs, phase, branches, saga } of transactions) {
    const packedPhase = phase.kind === 'decided' ? phase.outcome : phase.kind;
    yield ['transaction', id, name, requestKey, beganMs, deadlineMs, packedPhase];
    for (const branch of branches) {
      yield branchRow(branch);
      for (const { scope, keys } of branch.locks) {
        yield ['locks', scope, keys.slice(0, KEYS_PER_ROW)];
        for (let start = KEYS_PER_ROW; start < keys.length; start += KEYS_PER_ROW) {
          yield ['more-keys', keys.slice(start, start + KEYS_PER_ROW)];
        }
      }
    }
    if (saga) yield* sagaRows(saga);
  }
}

function* sagaRows({ key, chosen, token, claimKey, journal, result }: Saga): Generator<Row> {
  yield ['saga', key, chosen, token, claimKey, result ?? null];
  for (const { kind, step, data } of entriesOf(journal))
    yield ['journal', kind, step, packData(data)];
}

function branchRow(branch: Branch): Row {
  return [
    'branch',
    branch.id,
    branch.resource,
    branch.clientId,
    branch.requestKey,
    packData(branch.data),
    branch.releaseLocksOnCommit,
    branch.mustReport,
    branch.state,
    branch.stall ? [branch.stall.error, branch.stall.evidence] : null,
    branch.override ?? null,
  ];
}

/** Builds a state from a snapshot's chunks. With no chunks, that is the empty state. */
export class SnapshotLoader {
  readonly #state = new State();
  /** One copy of each name, which most rows repeat. */
  readonly #names = new Map<string, string>();
  // The rows so far of the transaction and the branch that are being read.
  #transaction: RowOf<'transaction'> | undefined;
  #branches: Branch[] = [];
  #branch: RowOf<'branch'> | undefined;
  #locks: { scope: string; keys: string[] }[] = [];
  #saga: Saga | undefined;

  add(chunk: Uint8Array): void {
    const [, rows] = unpack(chunk, FORMAT_VERSION, 'a snapshot') as PackedChunk;
    for (const row of rows) this.#addRow(row);
  }

  finish(): State {
    this.#endTransaction();
    return this.#state;
  }

  #addRow(row: Row): void {
    switch (row[0]) {
      case 'header': {
        const [, nowMs, packedEras, lastTransactionId, lastBranchId] = row;
        const eras = packedEras.map(([clusterId, firstId]) => ({ clusterId, firstId }));
        this.#state.nowMs = nowMs;
        this.#state.ids = new Ids({ eras, lastTransactionId, lastBranchId });
        return;
      }
      case 'outcomes':
        return this.#state.outcomes.load({ number: row[1], lastWriteMs: row[2], codes: row[3] });
      case 'transaction':
        this.#endTransaction();
        this.#transaction = row;
        return;
      case 'branch':
        assert(this.#transaction !== undefined, 'a branch in a snapshot has a transaction');
        this.#endBranch();
        this.#branch = row;
        return;
      case 'locks':
        this.#locks.push({ scope: this.#shared(row[1]), keys: row[2] });
        return;
      case 'more-keys':
        required(this.#locks.at(-1), 'the scope of keys in a snapshot').keys.push(...row[1]);
        return;
      case 'saga': {
        const [, key, chosen, token, claimKey, result] = row;
        const journal = emptyJournal();
        this.#saga = { key, chosen, token, claimKey, journal, result: result ?? undefined };
        return;
      }
      case 'journal': {
        const saga = required(this.#saga, 'the saga of a journal in a snapshot');
        const entry = { kind: row[1], step: row[2], data: row[3] ?? NO_DATA };
        this.#saga = { ...saga, journal: append(saga.journal, [entry]) };
        return;
      }
      case 'ended-saga': {
        const [, id, name, key, chosen, endedMs, outcome, packed] = row;
        const result = packed ?? undefined;
        return this.#state.sagas.addEnded({ id, name, key, chosen, endedMs, outcome, result });
      }
      default:
        throw new Error(
          `The snapshot holds a record (${String(row[0])}) that this release does not know. ` +
            'Upgrade this node to the release that wrote it.',
        );
    }
  }

  #shared(name: string): string {
    return getOrAdd(this.#names, name, () => name);
  }

  // Arrays that grew by `push` have room for 16 more items, so these keep exact copies.

  #endBranch(): void {
    const row = this.#branch;
    if (!row) return;
    const stall = row[9];
    this.#branches.push({
      id: row[1],
      resource: this.#shared(row[2]),
      clientId: this.#shared(row[3]),
      requestKey: row[4],
      locks: this.#locks.slice(),
      data: row[5] ?? NO_DATA,
      releaseLocksOnCommit: row[6],
      mustReport: row[7],
      state: row[8],
      stall: stall ? { error: stall[0], evidence: stall[1] } : undefined,
      override: row[10] ?? undefined,
    });
    this.#branch = undefined;
    this.#locks = [];
  }

  #endTransaction(): void {
    if (!this.#transaction) return;
    this.#endBranch();
    const [, id, name, requestKey, beganMs, deadlineMs, packed] = this.#transaction;
    this.#state.add({
      id,
      name: this.#shared(name),
      requestKey,
      beganMs,
      deadlineMs,
      phase: phaseOf(packed),
      branches: this.#branches.slice(),
      saga: this.#saga,
    });
    this.#transaction = this.#saga = undefined;
    this.#branches = [];
  }
}

function phaseOf(packed: RowOf<'transaction'>[6]): Phase {
  if (packed === 'open') return OPEN;
  if (packed === 'closing' || packed === 'in-doubt') return { kind: packed };
  return { kind: 'decided', outcome: packed };
}
