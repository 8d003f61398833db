import { AsyncResource } from 'node:async_hooks';
import { startStopwatch } from '../../common/stopwatch.js';
import { decodeData, encodeData } from '../branch-data.js';
import { detached } from '../context.js';
import { QuorateError } from '../errors.js';
import type { Branch, RegisteredBranch, Resource, ResourceHandlers, Scope } from '../types.js';
import type { Fence } from './fence.js';
import type { FenceConnection, TccHandlers } from './types.js';

export type AnyHandlers = TccHandlers<unknown, unknown, FenceConnection | undefined>;

/** A branch's data. */
interface Stored {
  readonly args: unknown;
  readonly result?: unknown;
}

/** The three stages of one TCC action. */
export class Action implements ResourceHandlers {
  readonly #name: string;
  readonly #handlers: AnyHandlers;
  readonly #fence: Fence | undefined;
  /** By branch, the last cancel without a fence that is running or waits to. */
  readonly #cancels = new Map<number, Promise<unknown>>();

  constructor(name: string, handlers: AnyHandlers, fence: Fence | undefined) {
    this.#name = name;
    this.#handlers = handlers;
    this.#fence = fence;
  }

  /** Phase two must reach the very database of its try: in any other, it would find no try. */
  get resourceName(): string {
    return this.#fence ? `tcc@${this.#fence.databaseId}:${this.#name}` : `tcc:${this.#name}`;
  }

  async try(resource: Resource, scope: Scope, args: unknown): Promise<unknown> {
    const ageMs = startStopwatch();
    let stored: Stored, branch: RegisteredBranch;
    try {
      // A copy, so that confirm and cancel get the arguments of the call even if try changes them.
      stored = decodeData(encodeData({ args })) as Stored;
      branch = await register(resource, scope, stored);
    } catch (error) {
      // The cluster has no branch to stop the commit with, should the caller swallow this.
      if (!scope.ended) scope.enlist({ end: () => refuseCommit(scope.xid, this.#name, error) });
      throw error;
    }
    return this.#fence
      ? await this.#tryFenced(this.#fence, branch, args, stored, ageMs)
      : await this.#tryUnfenced(branch, args, stored);
  }

  commit(branch: Branch): unknown {
    if (!this.#fence) return this.#run('confirm', branch, undefined);
    return this.#fence.confirm(this.#name, branch, (local) => this.#run('confirm', branch, local));
  }

  rollback(branch: Branch): unknown {
    if (!this.#fence) return this.#cancelInTurn(branch);
    return this.#fence.cancel(this.#name, branch, (local) => this.#run('cancel', branch, local));
  }

  async #tryFenced(
    fence: Fence,
    branch: RegisteredBranch,
    args: unknown,
    stored: Stored,
    ageMs: () => number,
  ): Promise<unknown> {
    const { xid, branchId } = branch;
    const run = AsyncResource.bind(async (connection: FenceConnection) => {
      const result = await this.#handlers.try({ xid, branchId, connection }, args);
      // Stored before the local commit, so that no crash leaves cancel a try without its result.
      if (result !== undefined)
        await branch.report('pending', { data: withResult(stored, result) });
      return result;
    });
    try {
      const result = await fence.try(this.#name, branch, ageMs, run);
      await branch.report('prepared');
      return result;
    } catch (error) {
      await reportFailure(branch);
      throw error;
    }
  }

  async #tryUnfenced(branch: RegisteredBranch, args: unknown, stored: Stored): Promise<unknown> {
    const { xid, branchId } = branch;
    let data = stored;
    try {
      const result = await this.#handlers.try({ xid, branchId, connection: undefined }, args);
      data = withResult(stored, result);
      await branch.report('prepared', { data: result === undefined ? undefined : data });
      return result;
    } catch (error) {
      // If the rollback was decided while try ran, its cancel may have come too early to help.
      const refusal = await reportFailure(branch);
      if (refusal instanceof QuorateError && refusal.code === 'ROLLED_BACK') {
        await this.#cancelLateTry({ xid, branchId, data });
      }
      throw error;
    }
  }

  async #cancelLateTry(branch: Branch): Promise<void> {
    const { xid } = branch;
    try {
      await detached(() => this.#cancelInTurn(branch));
    } catch (cause) {
      const message =
        `Transaction ${xid} was rolled back while the try of ${this.#name} ran, and the cancel ` +
        'after that try failed. Check whether its reservation is still held.';
      throw new QuorateError('ROLLED_BACK', message, { xid, cause });
    }
  }

  async #cancelInTurn(branch: Branch): Promise<void> {
    const { branchId } = branch;
    const cancel = (): unknown => this.#run('cancel', branch, undefined);
    const turn = (this.#cancels.get(branchId) ?? Promise.resolve()).then(cancel, cancel);
    this.#cancels.set(branchId, turn);
    try {
      await turn;
    } finally {
      if (this.#cancels.get(branchId) === turn) this.#cancels.delete(branchId);
    }
  }

  #run(
    stage: 'confirm' | 'cancel',
    { xid, branchId, data, override }: Branch,
    connection: FenceConnection | undefined,
  ): unknown {
    if (override === 'keep') return undefined;
    const { args, result } = data as Stored;
    const context = { xid, branchId, connection, result };
    return this.#handlers[stage](override ? { ...context, override } : context, args);
  }
}

/** The scope waits for this, or its commit could overtake a try that nobody awaited. */
async function register(resource: Resource, scope: Scope, data: Stored): Promise<RegisteredBranch> {
  const leave = scope.enlist({ end: () => registering.then(() => undefined) });
  const registering = resource.register(scope.xid, { data, mustReport: true });
  try {
    return await registering;
  } finally {
    leave();
  }
}

function refuseCommit(xid: string, action: string, cause: unknown): never {
  const message = `Transaction ${xid} cannot commit, because a call of ${action} failed before its try.`;
  throw new QuorateError('ROLLED_BACK', message, { xid, cause });
}

/** Gives the error that kept the report from being made. A missing report stops a commit too. */
function reportFailure(branch: RegisteredBranch): Promise<unknown> {
  return branch.report('failed').catch((error: unknown) => error);
}

function withResult({ args }: Stored, result: unknown): Stored {
  const first: unknown = Array.isArray(result) ? result[0] : undefined;
  // `try: ({ connection }) => connection.query('UPDATE ...')` returns mysql2's header, which is an
  // instance of a class but holds only data.
  if (first instanceof Object && first.constructor.name === 'ResultSetHeader') {
    return { args, result: [Object.fromEntries(Object.entries(first)), undefined] };
  }
  return { args, result };
}
