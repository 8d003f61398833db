import { setTimeout as sleep } from 'node:timers/promises';
import { type Branch, NeedsAttentionError, type ResourceHandlers } from '../../client/index.js';
import { type BranchId, toSql } from './branch-id.js';
import type { XaBranch } from './branch.js';
import type { XaServer } from './server.js';

/** What the cluster keeps. A branch is `in-doubt` if recovery registered it for an operator. */
export interface BranchData extends BranchId {
  readonly stage: 'started' | 'prepared' | 'in-doubt';
}

/**
 * While it detaches a branch, the server offers it to others an instant before its storage engine
 * lets go. A rollback then succeeds, and leaves the rows locked until the server restarts.
 */
const DETACH_MS = 100;

export class XaPhaseTwo implements ResourceHandlers {
  readonly #server: XaServer;
  readonly #active: ReadonlyMap<string, XaBranch>;

  constructor(server: XaServer, active: ReadonlyMap<string, XaBranch>) {
    this.#server = server;
    this.#active = active;
  }

  commit(branch: Branch): Promise<void> {
    return this.finish(branch.data as BranchData, 'COMMIT');
  }

  async rollback({ data, override }: Branch): Promise<void> {
    const branch = data as BranchData;
    if (branch.stage !== 'prepared') {
      await this.#active.get(branch.qualifier)?.abort();
      const whereabouts = await this.#server.locate(branch);
      if (whereabouts === 'gone' || override === 'keep') return;
      if (whereabouts === 'active') throw stillActive();
      if (branch.stage === 'in-doubt' && override !== 'force') throw inDoubt(branch);
      await sleep(DETACH_MS);
    }
    await this.finish(branch, 'ROLLBACK');
  }

  /** Resolves only once the server no longer has the branch. */
  async finish(id: BranchId, verb: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    if (await this.#server.finish(id, verb)) return;
    const whereabouts = await this.#server.locate(id);
    if (whereabouts === 'active') throw stillActive();
    if (whereabouts === 'prepared') {
      throw new Error('The XA branch is prepared, but another connection holds it.');
    }
  }
}

function stillActive(): Error {
  return new Error('The XA branch is still active on the connection of another instance.');
}

function inDoubt(id: BranchId): NeedsAttentionError {
  return new NeedsAttentionError(
    `An XA branch of ${id.xid} is prepared and holds its locks, but the cluster does not know ` +
      'that transaction. Find out how it ended, run the matching statement on the database, and retry.',
    { xid: id.xid, toCommit: `XA COMMIT ${toSql(id)}`, toRollBack: `XA ROLLBACK ${toSql(id)}` },
  );
}
