import type { Reply, Request } from './wire.js';

/** A saga's runners announce its name behind this, and no other resource may start with it. */
export const SAGA_RESOURCE_PREFIX = 'quorate.saga:';

/** The bytes and characters that a saga request carries. It is 0 for any other. */
export function sagaRequestLength(operation: Request['operation']): number {
  switch (operation?.$case) {
    case 'startSaga':
      return operation.value.name.length + operation.value.id.length + operation.value.input.length;
    case 'readSaga':
      return operation.value.name.length + operation.value.id.length;
    case 'recordSaga':
      return operation.value.lastError.length + entriesLength(operation.value.entries);
    case 'concludeSaga': {
      const { result, error, evidence } = operation.value;
      return result.length + error.length + evidence.length;
    }
    default:
      return 0;
  }
}

/** The same for a reply. */
export function sagaReplyLength(result: Reply['result']): number {
  switch (result?.$case) {
    case 'claimSaga':
      return result.value.input.length + entriesLength(result.value.journal);
    case 'readSaga': {
      const { result: bytes, lastError, evidence } = result.value;
      return (bytes?.length ?? 0) + lastError.length + evidence.length;
    }
    default:
      return 0;
  }
}

function entriesLength(entries: readonly { step: string; data: Uint8Array }[]): number {
  return entries.reduce((length, { step, data }) => length + 16 + step.length + data.length, 0);
}
