import { clusterStatus, type ClusterStatus } from '../src/cli/cluster-status.js';
import { credentialsOf } from '../src/cli/credentials.js';
import { ScratchCluster } from '../src/cli/local/local-cluster.js';
import type { ClusterOptions } from '../src/cli/options.js';
import { askCluster } from '../src/cli/remote.js';
import { connect, type Client } from '../src/client/index.js';
import type { Meter } from './load/load.js';
import type { Check } from './results.js';
import type { Run } from './scenario.js';
import type { Route, Settings } from './settings.js';
import { readOwnProcess, readProcess, type Reading } from './usage.js';
import { waitUntil } from './wait-until.js';

/** The last results of phase two may still be on their way into the log. */
const SETTLE_LIMIT_MS = 10_000;
const SETTLE_POLL_MS = 100;

/** How to ask the user's cluster what only an admin may know. */
export function adminAccess(settings: Settings, endpoints: readonly string[]): ClusterOptions {
  const { adminTokenFile: tokenFile } = settings;
  return { ...settings, ...(tokenFile && { token: undefined, tokenFile }), endpoints };
}

/** The cluster under load: one that the scenario started, or the user's. */
export class BenchCluster implements Meter {
  /** Undefined for the user's cluster, whose nodes are not ours to signal. */
  readonly own: ScratchCluster | undefined;
  /** Further processes whose usage is reported, by name. */
  readonly companions = new Map<string, number>();
  readonly #run: Run;
  readonly #admin: ClusterOptions;
  #status: ClusterStatus;

  private constructor(
    run: Run,
    admin: ClusterOptions,
    status: ClusterStatus,
    own?: ScratchCluster,
  ) {
    this.#run = run;
    this.#admin = admin;
    this.#status = status;
    this.own = own;
  }

  /**
   * With `quiet`, nodes keep to themselves that they have lost each other. A scenario that freezes
   * nodes must not have them `shielded`, since a frozen one cannot notice that we were killed.
   */
  static async open(run: Run, { quiet = false, shielded = true } = {}): Promise<BenchCluster> {
    const { endpoints, nodes } = run.settings;
    if (endpoints) {
      const admin = adminAccess(run.settings, endpoints);
      return new BenchCluster(run, admin, await clusterStatus(admin));
    }
    const own = new ScratchCluster({ onLog: (_id, line) => console.error(line), shielded });
    run.defer(() => own.stop());
    run.progress(`Starting a cluster of ${nodes}`);
    await own.create(nodes, { logLevel: quiet ? 'error' : 'warn' });
    const admin = { endpoints: own.endpoints };
    return new BenchCluster(run, admin, await clusterStatus(admin), own);
  }

  get size(): number {
    return this.#status.nodes.length;
  }

  async status(): Promise<ClusterStatus> {
    return (this.#status = await clusterStatus(this.#admin));
  }

  async term(): Promise<number> {
    return Math.max(...(await this.status()).nodes.map(({ term }) => term ?? 0));
  }

  /** A client that is closed when the scenario ends. */
  async connect(route: Route = 'leader'): Promise<Client> {
    const credentials = this.own ? {} : credentialsOf(this.#run.settings);
    const client =
      route === 'leader'
        ? await connect(this.#admin.endpoints, credentials)
        : await connect(await this.#followerAddress(), { ...credentials, discover: false });
    this.#run.defer(() => client.close());
    return client;
  }

  /** Our own nodes are not asked, since a call costs them and us more than many transactions. */
  async readUsage(): Promise<Reading[]> {
    const { leader, nodes } = this.own ? this.#status : await this.status();
    const ofNodes = nodes.map(async ({ id, memoryBytes }): Promise<Reading> => {
      const reading = this.own
        ? await readProcess(id, this.own.node(id).pid)
        : { name: id, atMs: performance.now(), memoryBytes: memoryBytes ?? undefined };
      return { ...reading, leader: id === leader };
    });
    const others = [...this.companions].map(([name, pid]) => readProcess(name, pid));
    return [readOwnProcess(), ...(await Promise.all([...ofNodes, ...others]))];
  }

  async locksHeld(): Promise<number> {
    return (await this.#listLocks('')).held;
  }

  /** Only these scopes count in the user's cluster, where others may be at work. */
  async checkNoLockLeft(scopes: readonly string[], limitMs = SETTLE_LIMIT_MS): Promise<Check> {
    let failure: string | null = null;
    const noneLeft = async (): Promise<boolean> => {
      const pages = await Promise.all(
        (this.own ? [''] : scopes).map((one) => this.#listLocks(one)),
      );
      const [lock] = pages.flatMap(({ locks }) => locks);
      failure = lock ? `${lock.holderXid} still holds ${lock.key} in ${lock.scope}.` : null;
      return failure === null;
    };
    await waitUntil(noneLeft, limitMs, SETTLE_POLL_MS);
    return { label: 'No lock is left', failure };
  }

  /** Runs `work`, and notes in the findings if an election disturbed it. */
  async watchingForElections(work: () => Promise<void>): Promise<void> {
    const termBefore = await this.term();
    await work();
    const elections = (await this.term()) - termBefore;
    if (elections > 0) this.#run.findings.notes.push(`Elections during the run: ${elections}.`);
  }

  #listLocks(scope: string): ReturnType<typeof askCluster<'listLocks'>> {
    const request = { scope, keyPrefix: '', xid: '', onlyContended: false, limit: 1 };
    return askCluster(this.#admin, 'listLocks', request);
  }

  async #followerAddress(): Promise<string> {
    const follower = (await this.status()).nodes.find(({ role }) => role === 'follower');
    if (follower === undefined) throw new Error('No follower answers, so none can be loaded.');
    return follower.address;
  }
}
