/** What the admin calls that only a leader can answer have in common. Each is safe to make again. */
import { status } from '@grpc/grpc-js';
import { errorMessage } from '../../common/error-message.js';
import type { Replica } from '../../raft/replica.js';
import {
  AdminError,
  type AdminMethod,
  type AdminRequest,
  type AdminResponse,
} from './admin-client.js';

export type LeaderMethod = Exclude<AdminMethod, 'nodeStatus'>;
export type LeaderOperations = {
  [Method in LeaderMethod]: (request: AdminRequest<Method>) => Promise<AdminResponse<Method>>;
};

export function argument<Value>(parse: (text: string) => Value, text: string): Value {
  try {
    return parse(text);
  } catch (error) {
    throw new AdminError(status.INVALID_ARGUMENT, errorMessage(error));
  }
}

/** Resolves once this node is known to lead, with all that was committed applied. */
export async function confirmLeadership(replica: Replica): Promise<void> {
  const confirmed = await new Promise<boolean>((resolve) => replica.read(resolve));
  if (!confirmed) throw new AdminError(status.UNAVAILABLE, 'No leader has a majority.');
}
