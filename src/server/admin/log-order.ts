import { limits } from '../../protocol/limits.js';
import type { Log } from '../node/ports.js';
import { cut } from '../node/text.js';

/** Who says that they are acting, and why. Nothing checks it. */
export interface Signature {
  readonly operator?: string | undefined;
  readonly reason?: string | undefined;
}

/**
 * Call it before the order can take effect, so that one whose leader dies under it still leaves a
 * trace. `deed` goes on from "An operator".
 */
export function logOrder(log: Log, signature: Signature, deed: string, fields: object): void {
  const [operator, reason] = [signature.operator, signature.reason].map((text = '') =>
    cut(text, limits.errorLength),
  );
  log.warn({ ...fields, operator, reason }, `An operator ${deed}`);
}
