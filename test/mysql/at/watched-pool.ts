import type { PoolOptions } from 'mysql2/promise';
import { connect, type LockOptions, type ResourceHandlers } from '../../../src/client/index.js';
import type { AtOptions } from '../../../src/mysql/index.js';
import { eventually } from '../../support/eventually.js';
import type { Fixture } from './fixture.js';

export interface WatchOptions {
  readonly pool?: PoolOptions;
  readonly at?: AtOptions;
  /** The only node to talk to. */
  readonly address?: string;
}

/** An AT pool on a client of its own, whose dealings with the real cluster can be seen and paused. */
export async function watchedPool(at: Fixture, options: WatchOptions = {}) {
  const tc = await connect(options.address ?? at.endpoints, { discover: !options.address });
  at.defer(() => tc.close());
  let waiting = 0;
  const counted = async <Result>(locks: LockOptions | undefined, request: Promise<Result>) => {
    const waits = locks?.lockWaitMs ? 1 : 0;
    waiting += waits;
    return request.finally(() => (waiting -= waits));
  };
  const watch = {
    tc,
    handlers: undefined as unknown as ResourceHandlers,
    /** Runs after each branch is registered and before its local commit. */
    onRegistered: (branch: { xid: string; branchId: number }): unknown => branch,
    /** Resolves once this many requests that may wait for a lock are unanswered. */
    queued: (count = 1) => eventually(() => waiting >= count),
  };

  const open = tc.resource.bind(tc);
  tc.resource = async (name, handlers, resourceOptions) => {
    const resource = await open(name, handlers, resourceOptions);
    watch.handlers = handlers;
    return {
      name,
      close: () => resource.close(),
      checkLocks: (xid, locks) => counted(locks, resource.checkLocks(xid, locks)),
      async register(xid, locks) {
        const branch = await counted(locks, resource.register(xid, locks));
        await watch.onRegistered(branch);
        return branch;
      },
    };
  };
  return Object.assign(watch, { pool: await at.atPool(options.pool, options.at, tc) });
}
