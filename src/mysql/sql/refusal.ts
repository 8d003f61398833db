import { QuorateError } from '../../client/index.js';

const RUN_OUTSIDE = 'Run it outside the global transaction, or use TCC for this step.';

/** The error for SQL that could not be undone exactly. */
export function refusal(reason: string, cure = RUN_OUTSIDE): QuorateError {
  return new QuorateError('UNSUPPORTED_SQL', `Refused in a global transaction: ${reason}. ${cure}`);
}

/** The statement may simply be wrong, which only the server can say. */
export class NotUnderstood extends QuorateError {
  constructor(part: string) {
    super('UNSUPPORTED_SQL', refusal(`${part} is not understood`).message);
  }
}
