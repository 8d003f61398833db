import { checkFunction, checkName, checkOptions, invalid } from '../arguments.js';
import type { Client } from '../client.js';
import { QuorateError } from '../errors.js';
import type { Resource } from '../types.js';
import { Action, type AnyHandlers } from './action.js';
import { ACTION_NAME_LENGTH } from './fence-table.js';
import { Fence } from './fence.js';
import type { FencePool, TccAction, TccHandlers, TccOptions } from './types.js';

/** The actions on one pool share a fence, and with it the connections for phase two. */
interface SharedFence {
  readonly opening: Promise<Fence>;
  users: number;
}

/** A client's TCC actions. */
export class TccActions {
  readonly #client: Client;
  readonly #fences = new Map<FencePool, SharedFence>();

  constructor(client: Client) {
    this.#client = client;
  }

  async define<Args, Result, Connection>(
    name: string,
    handlers: TccHandlers<Args, Result, Connection>,
    options: TccOptions<Connection> | undefined,
  ): Promise<TccAction<Args, Result>> {
    checkName("A TCC action's name", name, ACTION_NAME_LENGTH);
    const given = handlers as Partial<AnyHandlers> | undefined;
    for (const stage of ['try', 'confirm', 'cancel'] as const) {
      checkFunction(`The ${stage} handler`, given?.[stage]);
    }
    const pool = checkPool(checkOptions(options, ['fence']).fence);

    let action: Action;
    let resource: Resource;
    try {
      action = new Action(name, given as AnyHandlers, pool && (await this.#useFence(pool)));
      resource = await this.#client.resource(action.resourceName, action);
    } catch (error) {
      await this.#leaveFence(pool);
      throw error;
    }

    const call = async (args?: Args): Promise<Result> => {
      const { scope } = this.#client;
      if (scope) return (await action.try(resource, scope, args)) as Result;
      const message = `${name} was called outside a transaction. Call it in transaction() or join().`;
      throw new QuorateError('NOT_ACTIVE', message);
    };
    let closing: Promise<void> | undefined;
    const close = (): Promise<void> =>
      (closing ??= resource.close().then(() => this.#leaveFence(pool)));
    return Object.assign(call, { close, [Symbol.asyncDispose]: close });
  }

  /** For when the client's resources are closed. */
  async close(): Promise<void> {
    const fences = [...this.#fences.values()];
    this.#fences.clear();
    await Promise.all(fences.map(closeFence));
  }

  #useFence(pool: FencePool): Promise<Fence> {
    const shared = this.#fences.get(pool) ?? {
      opening: Fence.open(pool, (xid) => this.#client.status(xid)),
      users: 0,
    };
    shared.users++;
    this.#fences.set(pool, shared);
    return shared.opening;
  }

  async #leaveFence(pool: FencePool | undefined): Promise<void> {
    const shared = pool && this.#fences.get(pool);
    if (!shared || --shared.users > 0) return;
    this.#fences.delete(pool);
    await closeFence(shared);
  }
}

async function closeFence({ opening }: SharedFence): Promise<void> {
  const fence = await opening.catch(() => undefined);
  await fence?.close();
}

function checkPool(pool: unknown): FencePool | undefined {
  if (pool === undefined) return undefined;
  const { getConnection, promise } = (pool ?? {}) as Record<string, unknown>;
  if (typeof getConnection === 'function' && promise === undefined) return pool as FencePool;
  // The value itself is left out, since a URL or a pool's options hold a password.
  const kind = promise === undefined ? typeof pool : 'a callback pool or connection';
  throw invalid('fence', "a pool from 'mysql2/promise', or a callback pool's promise()", kind);
}
