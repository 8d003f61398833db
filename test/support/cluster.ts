/** Clusters of real processes for tests. They run the built command. */
import { rm } from 'node:fs/promises';
import { expect } from 'vitest';
import { planNode, writeNodeConfig, type NodeSettings } from '../../src/cli/local/layout.js';
import { ScratchCluster, type RunningNode } from '../../src/cli/local/local-cluster.js';
import { callAdmin } from '../../src/server/admin/admin-client.js';
import { eventually } from './eventually.js';
import { PROGRAM } from './program.js';

const SHOWN_LOG_LINES = 150;
const started: TestCluster[] = [];
const recentLog: string[] = [];

/** The last lines that any node has logged since the last call. */
export const takeRecentLog = () => recentLog.splice(0).slice(-SHOWN_LOG_LINES);

export const stopClusters = () => Promise.all(started.splice(0).map((cluster) => cluster.stop()));

export class TestCluster extends ScratchCluster {
  readonly #lines: { id: string; line: string }[];

  constructor() {
    const lines: { id: string; line: string }[] = [];
    super({
      program: PROGRAM,
      onLog(id, line) {
        lines.push({ id, line });
        recentLog.push(`${id}: ${line}`);
      },
    });
    this.#lines = lines;
    started.push(this);
  }

  /** All that one node, or every node, has written to stderr. */
  log(id?: string): string {
    const own = this.#lines.filter((entry) => id === undefined || entry.id === id);
    return own.map(({ line }) => line).join('\n');
  }

  status(id: string) {
    return callAdmin(this.node(id).address, 'nodeStatus', {}, 10_000);
  }

  /** Waits until the node has applied all that the leader has committed by now. */
  async caughtUp(id: string): Promise<void> {
    const { commitIndex } = await this.status((await this.leader()).id);
    await eventually(async () => {
      expect((await this.status(id)).appliedIndex).toBeGreaterThanOrEqual(commitIndex);
    });
  }

  async makeLeader(id: string): Promise<void> {
    await callAdmin(this.node(id).address, 'transferLeadership', { id }, 30_000);
    expect((await this.leader()).id).toBe(id);
  }

  /** Starts one more node, which waits for `member add`. */
  launchJoiner(settings: NodeSettings = {}): Promise<RunningNode> {
    const node = planNode(this.dir, this.basePort, this.nodes.length);
    writeNodeConfig(node, { join: true, ...settings });
    return this.launch(node);
  }

  /** Kills a node and deletes its data. */
  async wipe(id: string): Promise<void> {
    await this.kill(id);
    await rm(this.node(id).dataDir, { recursive: true });
  }
}

export interface ClusterOptions {
  readonly nodes?: number;
  /** Keys for every node's config file. */
  readonly settings?: NodeSettings;
}

/** Resolves once every node can serve. At the latest, the cluster stops with the test file. */
export async function startCluster({ nodes = 3, settings }: ClusterOptions = {}) {
  const cluster = new TestCluster();
  try {
    await cluster.create(nodes, settings);
  } catch (error) {
    await cluster.stop();
    throw new Error(`The cluster did not start. Its nodes logged:\n${cluster.log()}`, {
      cause: error,
    });
  }
  return cluster;
}
