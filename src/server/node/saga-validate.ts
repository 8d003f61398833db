/** The form of saga requests, and their terms as the coordinator knows them. */

import { required } from '../../common/assert.js';
import type { JournalEntry } from '../../coordinator/saga.js';
import { limits } from '../../protocol/limits.js';
import {
  SagaConclusion,
  SagaEntryKind,
  type RecordSagaRequest,
  type Request,
} from '../../protocol/wire.js';
import { checkData, checkLength, checkName, invalid, tooLarge } from './checks.js';
import type { Result } from './translate.js';

export type SagaOperation = Extract<Request['operation'], { $case: `${string}Saga` }>;

export const ENTRY_KINDS = new Map<SagaEntryKind, JournalEntry['kind']>([
  [SagaEntryKind.STARTED, 'started'],
  [SagaEntryKind.SUCCEEDED, 'succeeded'],
  [SagaEntryKind.FAILED, 'failed'],
  [SagaEntryKind.COMPENSATED, 'compensated'],
]);

const WIRE_KINDS = new Map(Array.from(ENTRY_KINDS, ([code, kind]) => [kind, code]));

export function toEntryKind(kind: JournalEntry['kind']): SagaEntryKind {
  return required(WIRE_KINDS.get(kind), 'the code of an entry');
}

const CONCLUSIONS: readonly SagaConclusion[] = [
  SagaConclusion.SUCCEEDED,
  SagaConclusion.FAILED,
  SagaConclusion.COMPENSATED,
  SagaConclusion.NEEDS_ATTENTION,
  SagaConclusion.RELEASED,
];

export function checkSagaRequest({ $case, value }: SagaOperation): Result | undefined {
  switch ($case) {
    case 'startSaga':
      return (
        checkName("saga's name", value.name, limits.sagaNameLength) ??
        checkLength("saga's id", value.id, limits.nameLength) ??
        checkLength('request key', value.requestKey, limits.nameLength) ??
        checkData(value.input, "saga's input")
      );
    case 'readSaga':
      if (value.xid === '' && (value.name === '' || value.id === '')) {
        return invalid('Give the XID of a saga, or its name and id.');
      }
      return (
        checkLength('XID', value.xid, limits.xidLength) ??
        checkLength("saga's name", value.name, limits.sagaNameLength) ??
        checkLength("saga's id", value.id, limits.nameLength)
      );
    case 'claimSaga':
      return (
        checkName('XID', value.xid, limits.xidLength) ??
        checkName('request key', value.requestKey, limits.nameLength)
      );
    case 'recordSaga':
      return checkName('XID', value.xid, limits.xidLength) ?? checkRecord(value);
    case 'concludeSaga':
      if (!CONCLUSIONS.includes(value.conclusion)) {
        return invalid('The request names no conclusion that this node knows.');
      }
      return (
        checkName('XID', value.xid, limits.xidLength) ??
        checkData(value.result, "saga's result") ??
        checkLength('error', value.error, limits.errorLength) ??
        checkLength('evidence', value.evidence, limits.evidenceLength)
      );
  }
}

function checkRecord({ entries, lastError }: RecordSagaRequest): Result | undefined {
  if (entries.length > limits.sagaEntriesPerRequest) {
    return tooLarge(`The request has ${entries.length} entries`, limits.sagaEntriesPerRequest);
  }
  let bytes = 0;
  for (const { kind, step, data } of entries) {
    if (!ENTRY_KINDS.has(kind)) return invalid('An entry is of no kind that this node knows.');
    const badStep = checkName("step's name", step, limits.nameLength);
    if (badStep) return badStep;
    bytes += data.length;
  }
  return bytes > limits.branchDataBytes
    ? tooLarge(`The entries have ${bytes} bytes of data`, limits.branchDataBytes)
    : checkLength('error', lastError, limits.errorLength);
}
