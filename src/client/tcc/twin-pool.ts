import { setTimeout as sleep } from 'node:timers/promises';
import type { FencePool } from './types.js';

const END_MS = 1000;

/** The callback pool behind a `mysql2/promise` pool. */
interface CorePool {
  readonly config: { readonly connectionConfig: object };
  on(event: 'connection', listener: (connection: unknown) => void): unknown;
  emit(event: 'connection', connection: unknown): unknown;
  promise(): FencePool & { end(): Promise<void> };
}

export interface TwinPool extends FencePool {
  close(): Promise<void>;
}

/**
 * A second pool with the settings of `pool`, so that callers who hold all of its connections and
 * wait for phase two cannot starve it. What is not mysql2's own pool cannot be copied, and is shared.
 */
export function openTwinPool(pool: FencePool): TwinPool {
  const core = (pool as { pool?: Partial<CorePool> }).pool;
  if (!core?.config?.connectionConfig || !core.promise) {
    return { getConnection: () => pool.getConnection(), close: () => Promise.resolve() };
  }
  const config = copy(core.config, {
    connectionConfig: copy(core.config.connectionConfig, {}),
    waitForConnections: true,
    queueLimit: 0,
  });
  const twinCore = new (core.constructor as new (options: object) => CorePool)({ config });
  // Listeners of this event set up sessions, and confirm must get the same kind as try.
  twinCore.on('connection', (connection) => core.emit?.('connection', connection));
  const twin = twinCore.promise();

  return {
    getConnection: () => twin.getConnection(),
    async close() {
      // A handler that is still in a statement has had its time, and must not hold up closing.
      await Promise.race([twin.end().catch(() => undefined), sleep(END_MS, null, { ref: false })]);
    },
  };
}

function copy(original: object, changes: object): object {
  const prototype = Object.getPrototypeOf(original) as object;
  const same = Object.create(prototype, Object.getOwnPropertyDescriptors(original)) as object;
  return Object.assign(same, changes);
}
