import { required } from '../common/assert.js';
import type {
  Command,
  CommandBatch,
  Conclusion,
  OperatorAction,
  PhaseOneResult,
} from './commands.js';
import { NO_DATA, pack, packData, unpack } from './packing.js';
import type { JournalEntry } from './saga.js';

const FORMAT_VERSION = 1;

// Stored in the log: a number is never given another meaning.
const ADOPT = 1;
const BEGIN = 2;
const REGISTER = 3;
const REPORT = 4;
const COMMIT = 5;
const ROLLBACK = 6;
const EXPIRE = 7;
const FINISH_BRANCH = 8;
const STALL_BRANCH = 9;
const OPERATE = 10;
const FORGET_OUTCOMES = 11;
const START_SAGA = 12;
const CLAIM_SAGA = 13;
const RECORD_SAGA = 14;
const CONCLUDE_SAGA = 15;
const FORGET_SAGAS = 16;

/** A place in the entry's list of names, which holds once what most of its commands repeat. */
type NameIndex = number;

type Row =
  | [typeof ADOPT, clusterId: string]
  | [typeof BEGIN, name: string, timeoutMs: number, requestKey: string]
  | [
      typeof REGISTER,
      transactionId: number,
      resource: NameIndex,
      clientId: NameIndex,
      requestKey: string,
      locks: [scope: NameIndex, keys: readonly string[]][],
      data: Uint8Array | null,
      releaseLocksOnCommit: boolean,
      mustReport: boolean,
    ]
  | [typeof REPORT, transactionId: number, branchId: number, PhaseOneResult, Uint8Array | null]
  | [typeof COMMIT | typeof ROLLBACK | typeof EXPIRE, transactionId: number]
  | [typeof FINISH_BRANCH, transactionId: number, branchId: number]
  | [typeof STALL_BRANCH, transactionId: number, branchId: number, error: string, evidence: string]
  | [typeof OPERATE, transactionId: number, OperatorAction]
  | [typeof FORGET_OUTCOMES, beforeMs: number]
  | [
      typeof START_SAGA,
      name: string,
      key: string,
      chosen: boolean,
      resource: string,
      clientId: string,
      input: Uint8Array,
      timeoutMs: number,
    ]
  | [typeof CLAIM_SAGA, transactionId: number, claimKey: string, leastToken: number]
  | [
      typeof RECORD_SAGA,
      transactionId: number,
      token: number,
      position: number,
      entries: [JournalEntry['kind'], step: string, data: Uint8Array | null][],
    ]
  | [typeof CONCLUDE_SAGA, transactionId: number, token: number, ConclusionRow]
  | [typeof FORGET_SAGAS, chosenBeforeMs: number, othersBeforeMs: number];

type ConclusionRow =
  | ['succeeded' | 'failed', result: Uint8Array]
  | ['compensated']
  | ['stalled', error: string, evidence: string];

type PackedBatch = [version: number, timeMs: number, names: string[], rows: Row[]];

export function encodeBatch({ timeMs, commands }: CommandBatch): Uint8Array {
  const names: string[] = [];
  const indexes = new Map<string, NameIndex>();
  const indexOf = (name: string): NameIndex => {
    let index = indexes.get(name);
    if (index === undefined) indexes.set(name, (index = names.push(name) - 1));
    return index;
  };
  const rows = commands.map((command) => toRow(command, indexOf));
  return pack([FORMAT_VERSION, timeMs, names, rows] satisfies PackedBatch);
}

export function decodeBatch(data: Uint8Array): CommandBatch {
  const [, timeMs, names, rows] = unpack(data, FORMAT_VERSION, 'a log entry') as PackedBatch;
  const nameAt = (index: NameIndex): string => required(names[index], 'a name in a log entry');
  return { timeMs, commands: rows.map((row) => fromRow(row, nameAt)) };
}

function toRow(command: Command, indexOf: (name: string) => NameIndex): Row {
  switch (command.kind) {
    case 'adopt':
      return [ADOPT, command.clusterId];
    case 'begin':
      return [BEGIN, command.name, command.timeoutMs, command.requestKey];
    case 'register':
      return [
        REGISTER,
        command.transactionId,
        indexOf(command.resource),
        indexOf(command.clientId),
        command.requestKey,
        command.locks.map(({ scope, keys }) => [indexOf(scope), keys]),
        packData(command.data),
        command.releaseLocksOnCommit,
        command.mustReport,
      ];
    case 'report':
      return [
        REPORT,
        command.transactionId,
        command.branchId,
        command.result,
        command.data ?? null,
      ];
    case 'commit':
      return [COMMIT, command.transactionId];
    case 'rollback':
      return [ROLLBACK, command.transactionId];
    case 'expire':
      return [EXPIRE, command.transactionId];
    case 'finish-branch':
      return [FINISH_BRANCH, command.transactionId, command.branchId];
    case 'stall-branch': {
      const { error, evidence } = command.stall;
      return [STALL_BRANCH, command.transactionId, command.branchId, error, evidence];
    }
    case 'operate':
      return [OPERATE, command.transactionId, command.action];
    case 'forget-outcomes':
      return [FORGET_OUTCOMES, command.beforeMs];
    case 'start-saga': {
      const { name, key, chosen, resource, clientId, input, timeoutMs } = command;
      return [START_SAGA, name, key, chosen, resource, clientId, input, timeoutMs];
    }
    case 'claim-saga':
      return [CLAIM_SAGA, command.transactionId, command.claimKey, command.leastToken];
    case 'record-saga':
      return [
        RECORD_SAGA,
        command.transactionId,
        command.token,
        command.position,
        command.entries.map(({ kind, step, data }) => [kind, step, packData(data)]),
      ];
    case 'conclude-saga':
      return [
        CONCLUDE_SAGA,
        command.transactionId,
        command.token,
        toConclusionRow(command.conclusion),
      ];
    case 'forget-sagas':
      return [FORGET_SAGAS, command.chosenBeforeMs, command.othersBeforeMs];
  }
}

function toConclusionRow(conclusion: Conclusion): ConclusionRow {
  if (conclusion.kind === 'compensated') return [conclusion.kind];
  if (conclusion.kind !== 'stalled') return [conclusion.kind, conclusion.result];
  return [conclusion.kind, conclusion.stall.error, conclusion.stall.evidence];
}

function fromConclusionRow(row: ConclusionRow): Conclusion {
  if (row[0] === 'compensated') return { kind: row[0] };
  if (row[0] !== 'stalled') return { kind: row[0], result: row[1] };
  return { kind: row[0], stall: { error: row[1], evidence: row[2] } };
}

function fromRow(row: Row, nameAt: (index: NameIndex) => string): Command {
  switch (row[0]) {
    case ADOPT:
      return { kind: 'adopt', clusterId: row[1] };
    case BEGIN:
      return { kind: 'begin', name: row[1], timeoutMs: row[2], requestKey: row[3] };
    case REGISTER:
      return {
        kind: 'register',
        transactionId: row[1],
        resource: nameAt(row[2]),
        clientId: nameAt(row[3]),
        requestKey: row[4],
        locks: row[5].map((group) => ({ scope: nameAt(group[0]), keys: group[1] })),
        data: row[6] ?? NO_DATA,
        releaseLocksOnCommit: row[7],
        mustReport: row[8],
      };
    case REPORT: {
      const [, transactionId, branchId, result, data] = row;
      return { kind: 'report', transactionId, branchId, result, data: data ?? undefined };
    }
    case COMMIT:
      return { kind: 'commit', transactionId: row[1] };
    case ROLLBACK:
      return { kind: 'rollback', transactionId: row[1] };
    case EXPIRE:
      return { kind: 'expire', transactionId: row[1] };
    case FINISH_BRANCH:
      return { kind: 'finish-branch', transactionId: row[1], branchId: row[2] };
    case STALL_BRANCH: {
      const [, transactionId, branchId, error, evidence] = row;
      return { kind: 'stall-branch', transactionId, branchId, stall: { error, evidence } };
    }
    case OPERATE:
      return { kind: 'operate', transactionId: row[1], action: row[2] };
    case FORGET_OUTCOMES:
      return { kind: 'forget-outcomes', beforeMs: row[1] };
    case START_SAGA: {
      const [, name, key, chosen, resource, clientId, input, timeoutMs] = row;
      return { kind: 'start-saga', name, key, chosen, resource, clientId, input, timeoutMs };
    }
    case CLAIM_SAGA:
      return { kind: 'claim-saga', transactionId: row[1], claimKey: row[2], leastToken: row[3] };
    case RECORD_SAGA: {
      const [, transactionId, token, position, rows] = row;
      const entries = rows.map(([kind, step, data]) => ({ kind, step, data: data ?? NO_DATA }));
      return { kind: 'record-saga', transactionId, token, position, entries };
    }
    case CONCLUDE_SAGA: {
      const conclusion = fromConclusionRow(row[3]);
      return { kind: 'conclude-saga', transactionId: row[1], token: row[2], conclusion };
    }
    case FORGET_SAGAS:
      return { kind: 'forget-sagas', chosenBeforeMs: row[1], othersBeforeMs: row[2] };
    default:
      // Skipping it would let this replica drift from the others.
      throw new Error(
        `The log holds a command (${String(row[0])}) that this release does not know. ` +
          'Upgrade this node to the release that the leader runs.',
      );
  }
}
