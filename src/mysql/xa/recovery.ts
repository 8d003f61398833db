import type { Client, Resource } from '../../client/index.js';
import type { BranchId } from './branch-id.js';
import type { BranchData, XaPhaseTwo } from './phase-two.js';
import type { XaServer } from './server.js';

interface RecoveryParts {
  readonly client: Client;
  readonly resource: Resource;
  readonly server: XaServer;
  readonly phaseTwo: XaPhaseTwo;
}

/**
 * Settles the prepared branches for which no phase two will come, as after a database or a cluster
 * was restored from a backup.
 */
export class Recovery {
  readonly #parts: RecoveryParts;
  /** The qualifiers that the last round saw. */
  #seen = new Set<string>();

  constructor(parts: RecoveryParts) {
    this.#parts = parts;
  }

  async reconcile(): Promise<void> {
    const prepared = await this.#parts.server.listPrepared();
    const seen = this.#seen;
    this.#seen = new Set(prepared.map(({ qualifier }) => qualifier));
    await Promise.allSettled(prepared.map((id) => this.#settle(id, seen.has(id.qualifier))));
  }

  async #settle(id: BranchId, seenBefore: boolean): Promise<void> {
    const { client, phaseTwo } = this.#parts;
    const status = await client.status(id.xid);
    if (status === 'committed') await phaseTwo.finish(id, 'COMMIT');
    else if (status === 'rolled-back') await phaseTwo.finish(id, 'ROLLBACK');
    // At first sight it may be another cluster's, in the middle of its commit.
    else if (status === 'unknown' && seenBefore) await this.#report(id);
  }

  /**
   * Operators look at transactions that need attention, so this makes one, whose rollback stops
   * while the branch is there. Its lock keeps every instance from making a second.
   */
  async #report(id: BranchId): Promise<void> {
    const { client, resource } = this.#parts;
    const locks = [id.qualifier];
    await resource.checkLocks(undefined, { locks });
    const report = await client.begin({ name: `XA branch in doubt: ${id.xid}` });
    try {
      const data: BranchData = { ...id, stage: 'in-doubt' };
      await resource.register(report.xid, { locks, data, mustReport: true });
    } finally {
      await report.rollback({ waitMs: 0 });
    }
  }
}
