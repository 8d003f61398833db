/** The cluster of a run: three members, and a spare place for the next replacement. */
import { rm } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { layOutCluster, type LocalNode, writeNodeConfig } from '../../../src/cli/local/layout.js';
import { LocalCluster, type RunningNode } from '../../../src/cli/local/local-cluster.js';
import { describeExit, type Exit } from '../../../src/cli/local/node-process.js';
import {
  type AdminMethod,
  type AdminRequest,
  type AdminResponse,
  callAdmin,
} from '../../../src/server/admin/admin-client.js';
import { eventually } from '../../support/eventually.js';
import type { Watcher } from './watcher.js';

export const MEMBERS = 3;
export const LOG_TAIL_BYTES = 16 * 1024;
const CALL_TIMEOUT_MS = 5000;

/** Short times and a short log, so that a fault of a few seconds meets them. */
const SETTINGS = {
  snapshotAfter: '128KiB',
  logTail: `${LOG_TAIL_BYTES}B`,
  taskTimeout: '3s',
  lastRetry: '1s',
  sagaLease: '2s',
  // The checker asks for every outcome at the end.
  outcomeRetention: '24h',
};

export class Nodes extends LocalCluster {
  /** Every place that a node can run in. */
  readonly places: readonly LocalNode[];
  #members: readonly LocalNode[];
  readonly #watcher: Watcher;
  /** The nodes that may end without that being a failure. */
  readonly #doomed = new Set<string>();

  constructor(places: readonly LocalNode[], watcher: Watcher) {
    super({
      program: fileURLToPath(import.meta.resolve('../processes/node.js')),
      onLog: watcher.log,
    });
    this.places = places;
    this.#members = places.slice(0, MEMBERS);
    this.#watcher = watcher;
  }

  get members(): readonly LocalNode[] {
    return this.#members;
  }

  found(dir: string, basePort: number): Promise<void> {
    return this.start(layOutCluster({ dir, basePort, nodes: MEMBERS, settings: SETTINGS }));
  }

  override async launch(node: LocalNode): Promise<RunningNode> {
    this.#doomed.delete(node.id);
    const running = await super.launch(node);
    void this.exited(node.id).then((exit) => {
      if (!this.#doomed.has(node.id)) this.#watcher.died(node.id, describeExit(exit));
    });
    return running;
  }

  override kill(id: string, signal?: NodeJS.Signals): Promise<Exit> {
    this.#doomed.add(id);
    return super.kill(id, signal);
  }

  /** Asks one node, once. */
  ask<Method extends AdminMethod>(
    { address }: LocalNode,
    method: Method,
    request: AdminRequest<Method>,
  ): Promise<AdminResponse<Method>> {
    return callAdmin(address, method, request, CALL_TIMEOUT_MS);
  }

  /** Waits until the node has applied all that the leader has committed by now. */
  async caughtUp(node: LocalNode): Promise<void> {
    const { commitIndex } = await this.#atLeader((leader) => this.ask(leader, 'nodeStatus', {}));
    await eventually(
      async () => (await this.ask(node, 'nodeStatus', {})).appliedIndex >= commitIndex,
      { intervalMs: 100 },
    );
  }

  /** Starts a node on an empty folder, and has the cluster take it as a learner. */
  async add(node: LocalNode): Promise<void> {
    const { id, peerAddress, dataDir } = node;
    await rm(dataDir, { recursive: true, force: true });
    writeNodeConfig(node, { join: true, ...SETTINGS });
    await this.launch(node);
    await this.#atLeader((leader) => this.ask(leader, 'addMember', { id, peerAddress }));
    this.#members = [...this.#members, node];
  }

  async promoted({ id }: LocalNode): Promise<void> {
    await this.#atLeader(async (leader) => {
      const { members } = await this.ask(leader, 'listMembers', {});
      return members.some((member) => member.id === id && member.voter);
    });
  }

  /** Removes a member, which must then end by itself if it runs. */
  async remove({ id }: LocalNode): Promise<void> {
    this.#doomed.add(id);
    const wasRunning = this.isRunning(id);
    await this.#atLeader(async (leader) => {
      const { members } = await this.ask(leader, 'listMembers', {});
      if (members.some((member) => member.id === id))
        await this.ask(leader, 'removeMember', { id });
    });
    this.#members = this.#members.filter((member) => member.id !== id);
    await eventually(() => !this.isRunning(id));
    const exit = await this.exited(id);
    if (wasRunning && exit.code !== 0) this.#watcher.died(id, describeExit(exit));
  }

  #atLeader<Result>(call: (leader: LocalNode) => Promise<Result>): Promise<Exclude<Result, false>> {
    return eventually(async () => call(await this.leader()), { intervalMs: 100 });
  }
}
