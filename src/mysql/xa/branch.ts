import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Resource,
  QuorateError,
  type RegisteredBranch,
  type ScopeOutcome,
  type ScopeParticipant,
} from '../../client/index.js';
import { required } from '../../common/assert.js';
import { ER_LOCK_DEADLOCK, errorNumber, isTimeout } from '../../common/server-error.js';
import type { Call, Reply } from '../driver/call.js';
import type { Link } from '../driver/link.js';
import { Turns } from '../driver/turns.js';
import type { Lease } from './branch-connections.js';
import { type BranchId, toSql } from './branch-id.js';
import type { Intent } from './intent.js';
import { LocalTransactions, type Plan } from './local-transactions.js';
import type { BranchData } from './phase-two.js';
import type { XaServer } from './server.js';

/** What the branches of one pool share. */
export interface BranchHost {
  readonly server: XaServer;
  readonly resource: Resource;
  /** By qualifier, the branches that may be active. Phase two looks here first. */
  readonly active: Map<string, XaBranch>;
  lease(): Promise<Lease>;
}

const INTERRUPT_AGAIN_MS = 100;

/** Phase one of everything that one scope does through one pool. */
export class XaBranch implements ScopeParticipant {
  readonly id: BranchId;
  readonly locals = new LocalTransactions();
  readonly #host: BranchHost;
  readonly #turns = new Turns();
  readonly #leasing: Promise<Lease>;
  #lease: Lease | undefined;
  #stage: 'leased' | 'started' | 'over' = 'leased';
  #registered: RegisteredBranch | undefined;
  /** The SET TRANSACTION that came before the first statement, if any. */
  #characteristics: string | undefined;
  #hasStatements = false;
  #running = false;
  #ending = false;
  #failure: { readonly error: unknown } | undefined;

  constructor(host: BranchHost, id: BranchId) {
    this.id = id;
    this.#host = host;
    this.#leasing = this.#turns.take(async () => (this.#lease = await host.lease()));
    this.#leasing.catch((error: unknown) => this.#fail(error));
  }

  /** Whether its connection has gone back to the pool. */
  get over(): boolean {
    return this.#stage === 'over';
  }

  /** The branch's connection, once the pool has one free. */
  async link(): Promise<Link> {
    return (await this.#leasing).link;
  }

  /**
   * Runs a statement behind those that were given before it.
   *
   * @param owner Whose local transaction it belongs to.
   * @param ready The statement waits for this, and is not sent if it rejects.
   */
  run(owner: object, call: Call, intent: Intent, ready?: Promise<void>): Promise<Reply> {
    if (this.#ending && intent.kind !== 'rollback') throw this.outlived();
    const plan = this.#plan(owner, intent);
    const refused = ready?.catch((error: unknown) => this.#fail(error));
    return this.#turns.take(async () => {
      if (refused) await refused;
      if (plan.kind === 'entangled') this.#fail(entangled(this.id.xid));
      if (this.#failure && intent.kind === 'rollback' && plan.kind !== 'entangled') return DONE;
      this.#checkSound();
      if (plan.kind === 'skip') return DONE;
      return await this.#send(call, plan);
    });
  }

  async end(outcome: ScopeOutcome): Promise<void> {
    const { xid } = this.id;
    this.#ending = true;
    if (outcome === 'threw') this.#fail(rolledBack(xid, 'its function threw'));
    if (this.locals.anyOpen) this.#fail(leftOpen(xid));
    try {
      this.#checkSound();
      await this.#turns.take(() => this.#prepare());
    } catch (error) {
      await this.abort(error);
      // A report that is missing stops the commit just as well.
      await this.#registered?.report('failed').catch(() => undefined);
      if (outcome === 'returned') throw error;
      return;
    }
    // If this fails, it may still have arrived. Only phase two may touch the branch from now on.
    const data: BranchData = { ...this.id, stage: 'prepared' };
    await this.#registered?.report('prepared', { data });
  }

  /** Rolls back whatever is not prepared, and refuses further statements with this error. */
  async abort(
    error: unknown = rolledBack(this.id.xid, 'the transaction timed out or was rolled back'),
  ): Promise<void> {
    this.#fail(error);
    // A statement that waits for a lock would hold the branch's own locks until it gave up.
    while (this.#running) {
      await this.#host.server.interrupt(required(this.#lease, 'a running branch').link);
      await sleep(INTERRUPT_AGAIN_MS);
    }
    await this.#turns.take(() => this.#rollBack());
  }

  outlived(): QuorateError {
    const { xid } = this.id;
    const message =
      `This connection was part of transaction ${xid}, whose function has ended. Await its ` +
      'statements there, and take another connection for later work.';
    return new QuorateError('NOT_ACTIVE', message, { xid });
  }

  #plan(owner: object, intent: Intent): Plan {
    if (intent.kind !== 'characteristics') {
      const plan = this.locals.plan(owner, intent.kind);
      this.#hasStatements ||= plan.kind === 'send';
      return plan;
    }
    if (!this.#hasStatements) this.#characteristics = intent.text;
    // Any other is too late, as the server will say.
    return { kind: intent.text === this.#characteristics ? 'skip' : 'send' };
  }

  async #send(call: Call, plan: Plan): Promise<Reply> {
    const { link } = required(this.#lease, "a sound branch's connection");
    try {
      if (this.#stage === 'leased') await this.#start(link);
      if ('sql' in plan && plan.sql !== undefined) await link.run(plan.sql);
    } catch (error) {
      this.#fail(error);
    }
    this.#checkSound();
    if (plan.kind === 'replace') return DONE;

    this.#running = true;
    try {
      return await link.send(link.resolve(call), call.options, call.method === 'execute');
    } catch (error) {
      this.#checkSound();
      // A deadlock has undone the branch. After a timeout, nobody knows what the statement did.
      if (errorNumber(error) === ER_LOCK_DEADLOCK || isTimeout(error)) this.#fail(error);
      if (isTimeout(error)) await this.#host.server.interrupt(link);
      throw error;
    } finally {
      this.#running = false;
    }
  }

  /**
   * The server hears of the branch before the cluster does. So if phase two finds that the server
   * does not know it, it is gone for good, and not about to begin.
   */
  async #start(link: Link): Promise<void> {
    const { active, resource } = this.#host;
    this.#stage = 'started';
    active.set(this.id.qualifier, this);
    if (this.#characteristics !== undefined) await link.run(this.#characteristics);
    await link.run(`XA START ${toSql(this.id)}`);
    const data: BranchData = { ...this.id, stage: 'started' };
    this.#registered = await resource.register(this.id.xid, { data, mustReport: true });
  }

  async #prepare(): Promise<void> {
    this.#checkSound();
    if (this.#stage === 'started') {
      const link = await this.link();
      const connection = await this.#host.server.prepare(link, this.id);
      // There is nothing to commit, but MariaDB would keep the setting for the next branch.
      if (connection === 'reusable' && this.#characteristics !== undefined) {
        await link.run('COMMIT AND NO CHAIN NO RELEASE');
      }
    }
    this.#leave('release');
  }

  async #rollBack(): Promise<void> {
    if (this.#stage !== 'started') {
      this.#leave('release');
      return;
    }
    const link = await this.link();
    try {
      // It is refused after a deadlock, which leaves the branch ready for its rollback.
      await link.run(`XA END ${toSql(this.id)}`).catch(() => undefined);
      await link.run(`XA ROLLBACK ${toSql(this.id)}`);
      this.#leave('release');
    } catch {
      // The server rolls back an active branch when its connection ends.
      this.#leave('destroy');
    }
  }

  #leave(how: 'release' | 'destroy'): void {
    this.#stage = 'over';
    this.#host.active.delete(this.id.qualifier);
    this.#lease?.[how]();
    this.#lease = undefined;
  }

  #fail(error: unknown): void {
    this.#failure ??= { error };
  }

  #checkSound(): void {
    if (this.#failure) throw this.#failure.error;
  }
}

/** The answer to a statement that needed no round trip. */
const DONE: Reply = {
  get result() {
    return {
      fieldCount: 0,
      affectedRows: 0,
      insertId: 0,
      info: '',
      warningStatus: 0,
      changedRows: 0,
    };
  },
  fields: undefined,
};

function rolledBack(xid: string, because: string): QuorateError {
  const message = `The XA branch of transaction ${xid} is rolled back, because ${because}`;
  return new QuorateError('ROLLED_BACK', `${message}.`, { xid });
}

function leftOpen(xid: string): QuorateError {
  return rolledBack(xid, 'a local transaction was left open. Commit or roll back each one');
}

function entangled(xid: string): QuorateError {
  return rolledBack(
    xid,
    'a local transaction could not roll back without undoing what was written beside it. Run the ' +
      'local transactions of one scope one after another',
  );
}
