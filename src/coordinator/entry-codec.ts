import type { Command, CommandBatch, OperatorAction, PhaseOneResult } from './commands.js';
import { NO_DATA, pack, packData, unpack } from './packing.js';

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

type Row =
  | [typeof ADOPT, clusterId: string]
  | [typeof BEGIN, name: string, timeoutMs: number, requestKey: string]
  | [
      typeof REGISTER,
      transactionId: number,
      resource: string,
      clientId: string,
      requestKey: string,
      locks: [scope: string, keys: readonly string[]][],
      data: Uint8Array | null,
      releaseLocksOnCommit: boolean,
      mustReport: boolean,
    ]
  | [typeof REPORT, transactionId: number, branchId: number, PhaseOneResult, Uint8Array | null]
  | [typeof COMMIT | typeof ROLLBACK | typeof EXPIRE, transactionId: number]
  | [typeof FINISH_BRANCH, transactionId: number, branchId: number]
  | [typeof STALL_BRANCH, transactionId: number, branchId: number, error: string, evidence: string]
  | [typeof OPERATE, transactionId: number, OperatorAction]
  | [typeof FORGET_OUTCOMES, beforeMs: number];

type PackedBatch = [version: number, timeMs: number, rows: Row[]];

export function encodeBatch({ timeMs, commands }: CommandBatch): Uint8Array {
  return pack([FORMAT_VERSION, timeMs, commands.map(toRow)] satisfies PackedBatch);
}

export function decodeBatch(data: Uint8Array): CommandBatch {
  const [, timeMs, rows] = unpack(data, FORMAT_VERSION, 'a log entry') as PackedBatch;
  return { timeMs, commands: rows.map(fromRow) };
}

function toRow(command: Command): Row {
  switch (command.kind) {
    case 'adopt':
      return [ADOPT, command.clusterId];
    case 'begin':
      return [BEGIN, command.name, command.timeoutMs, command.requestKey];
    case 'register':
      return [
        REGISTER,
        command.transactionId,
        command.resource,
        command.clientId,
        command.requestKey,
        command.locks.map(({ scope, keys }) => [scope, keys]),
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
  }
}

function fromRow(row: Row): Command {
  switch (row[0]) {
    case ADOPT:
      return { kind: 'adopt', clusterId: row[1] };
    case BEGIN:
      return { kind: 'begin', name: row[1], timeoutMs: row[2], requestKey: row[3] };
    case REGISTER:
      return {
        kind: 'register',
        transactionId: row[1],
        resource: row[2],
        clientId: row[3],
        requestKey: row[4],
        locks: row[5].map((group) => ({ scope: group[0], keys: group[1] })),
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
    default:
      // Skipping it would let this replica drift from the others.
      throw new Error(
        `The log holds a command (${String(row[0])}) that this release does not know. ` +
          'Upgrade this node to the release that the leader runs.',
      );
  }
}
