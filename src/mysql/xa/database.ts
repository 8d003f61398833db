import type { Connection, Pool, PoolOptions } from 'mysql2';
import { detached } from '../../client/context.js';
import { type Client, QuorateError, type Resource, type Scope } from '../../client/index.js';
import { required } from '../../common/assert.js';
import { Chore } from '../../common/chore.js';
import { readServer } from '../at/server.js';
import { UndoLog } from '../at/undo/undo-log.js';
import { type Call, type Callback, inCallersContext, type Reply } from '../driver/call.js';
import type { Session } from '../driver/intercept-connection.js';
import { interceptPool, type PoolHandler } from '../driver/intercept-pool.js';
import type { Link } from '../driver/link.js';
import { PrivatePool } from '../driver/private-pool.js';
import { BranchConnections } from './branch-connections.js';
import { newBranchId } from './branch-id.js';
import { type BranchHost, XaBranch } from './branch.js';
import { intentOf } from './intent.js';
import { XaPhaseTwo } from './phase-two.js';
import { Recovery } from './recovery.js';
import { XaServer } from './server.js';
import { BorrowedSession, type Branches, openView } from './session.js';

const PHASE_TWO_CONNECTIONS = 8;
/** Until its phase two a branch is invisible, and callers expect to read what they committed. */
const COMMIT_WAIT_MS = 5000;

/** Per client rather than per pool, since one of a client's pools gets the phase two of all. */
const activeBranches = new WeakMap<Client, Map<string, XaBranch>>();

/** One database as an XA resource of the cluster, behind the pool that callers use. */
export class XaDatabase implements PoolHandler, Branches {
  readonly #client: Client;
  readonly #host: BranchHost;
  readonly #shutDown: () => Promise<void>;
  readonly #branches = new WeakMap<Scope, XaBranch>();
  readonly #views = new WeakSet<object>();
  readonly #variants = new Set<XaDatabase>();

  /** Takes over `pool`, which was made from `options` and has not been used. */
  static async serve(
    client: Client,
    pool: Pool,
    options: PoolOptions,
    recoveryIntervalMs: number,
  ): Promise<void> {
    const active = activeBranches.get(client) ?? new Map<string, XaBranch>();
    activeBranches.set(client, active);
    const own = new PrivatePool(options, PHASE_TWO_CONNECTIONS, []);
    let server: XaServer, phaseTwo: XaPhaseTwo, resource: Resource;
    try {
      server = await XaServer.open(own, await own.use(readDatabaseId));
      phaseTwo = new XaPhaseTwo(server, active);
      resource = await client.resource(`xa:${server.databaseId}`, phaseTwo);
    } catch (error) {
      await own.close();
      throw error;
    }

    const recovery = new Recovery({ client, resource, server, phaseTwo });
    const recovering = new Chore(recoveryIntervalMs, () => recovery.reconcile());
    // The caller's listeners set up sessions, and branches must get the same kind.
    const connections = new BranchConnections(options, (connection) => {
      pool.emit('connection', connection);
    });
    const host = { server, resource, active, lease: () => connections.lease() };
    const database = new XaDatabase(client, host, async () => {
      recovering.stop();
      await connections.close();
      await resource.close();
      await own.close();
    });
    interceptPool(pool, database);
  }

  private constructor(client: Client, host: BranchHost, shutDown: () => Promise<void>) {
    this.#client = client;
    this.#host = host;
    this.#shutDown = shutDown;
  }

  get scope(): Scope | undefined {
    return this.#client.scope;
  }

  get active(): boolean {
    return this.scope !== undefined;
  }

  branchOf(scope: Scope): XaBranch {
    const known = this.#branches.get(scope);
    if (known && !scope.ended) return known;
    const id = newBranchId(scope.xid, this.#host.server.databaseId);
    // This throws for a scope that has ended, before the branch has taken a connection.
    scope.enlist({ end: (outcome) => branch.end(outcome), commitWaitMs: COMMIT_WAIT_MS });
    const branch = new XaBranch(this.#host, id);
    this.#branches.set(scope, branch);
    return branch;
  }

  attach(connection: Connection): Session {
    return new BorrowedSession(this, connection);
  }

  detached<Result>(work: () => Result): Result {
    return detached(work);
  }

  async run(call: Call): Promise<Reply> {
    return await this.#currentBranch().run(this, call, intentOf(call.options.sql));
  }

  variant(options: PoolOptions, announce: (connection: Connection) => void): PoolHandler {
    const connections = new BranchConnections(options, announce);
    const host = { ...this.#host, lease: () => connections.lease().catch(explainFullPool) };
    const variant: XaDatabase = new XaDatabase(this.#client, host, async () => {
      if (this.#variants.delete(variant)) await connections.close();
    });
    this.#variants.add(variant);
    return variant;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#variants].map((variant) => variant.close()));
    await this.#shutDown();
  }

  /** Makes `getConnection` give views inside a scope. */
  intercepted(pool: Pool): void {
    const getConnection = pool.getConnection.bind(pool);
    const releaseConnection = pool.releaseConnection.bind(pool);
    pool.getConnection = (callback) => {
      if (!this.active) return getConnection(callback);
      const deliver = inCallersContext(callback as Callback);
      this.#openView().then(
        (view) => process.nextTick(deliver, null, view),
        (error: unknown) => process.nextTick(deliver, error),
      );
    };
    pool.releaseConnection = (connection) => {
      if (!this.#views.has(connection)) releaseConnection(connection);
    };
  }

  async #openView(): Promise<Connection> {
    const branch = this.#currentBranch();
    const view = openView(this, branch, await branch.link());
    this.#views.add(view);
    return view;
  }

  #currentBranch(): XaBranch {
    return this.branchOf(required(this.scope, 'the scope of a call in a transaction'));
  }
}

/** mysql2 gives this error no code. */
function explainFullPool(error: unknown): never {
  if ((error as Error).message !== 'No connections available.') throw error;
  throw new QuorateError(
    'LIMIT_EXCEEDED',
    "Every connection for XA branches is in use. Raise the pool's connectionLimit to the number " +
      'of global transactions that this process works on at once.',
    { cause: error },
  );
}

/** The same id as AT's, which is kept in a row of undo_log. */
export async function readDatabaseId(link: Link): Promise<string> {
  return (await UndoLog.open(link, await readServer(link))).databaseId;
}
