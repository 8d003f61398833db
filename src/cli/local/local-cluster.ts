import { mkdtempSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { required } from '../../common/assert.js';
import { leaderAmong } from '../remote.js';
import { layOutCluster, readNode, type LocalNode, type NodeSettings } from './layout.js';
import { NodeProcess, type Exit, type LaunchOptions } from './node-process.js';
import { claimPortBlock } from './ports.js';
import { probeLocal } from './probe-local.js';

export interface RunningNode extends LocalNode {
  readonly pid: number;
}

const LEADER_LIMIT_MS = 60_000;
const POLL_MS = 25;

/** Nodes on this machine, each in a process of its own. */
export class LocalCluster {
  readonly #options: LaunchOptions;
  readonly #members = new Map<string, { node: RunningNode; process: NodeProcess }>();
  readonly #frozen = new Set<string>();
  #stopping = false;

  constructor(options: LaunchOptions = {}) {
    const onLog = (id: string, line: string): void => {
      // Nodes that stop together would each report that they lost the others.
      if (!this.#stopping) options.onLog?.(id, line);
    };
    this.#options = { ...options, onLog };
  }

  /** Every node that was ever launched, running or not. */
  get nodes(): RunningNode[] {
    return [...this.#members.values()].map(({ node }) => node);
  }

  get endpoints(): string[] {
    return this.nodes.map(({ address }) => address);
  }

  node(id: string): RunningNode {
    return required(this.#members.get(id), `node ${id}`).node;
  }

  /** Starts a node's process, and waits until it listens. */
  async launch(node: LocalNode): Promise<RunningNode> {
    this.refuseIfStopped();
    const process = new NodeProcess(node.id, node.config, this.#options);
    this.#members.set(node.id, { node: { ...node, pid: process.pid }, process });
    await process.listening;
    const { security } = readNode(node.config);
    this.#members.set(node.id, { node: { ...this.node(node.id), security }, process });
    return this.node(node.id);
  }

  /** Starts the nodes, and waits until each member can serve. If that fails, it stops them again. */
  async start(nodes: readonly LocalNode[]): Promise<void> {
    try {
      await Promise.all(nodes.map((node) => this.launch(node)));
      await this.#awaitLeader('all');
    } catch (error) {
      await this.stop();
      throw error;
    }
  }

  /** Waits until one of the running nodes leads and serves. */
  leader(): Promise<RunningNode> {
    return this.#awaitLeader('any');
  }

  /** The running nodes besides the leader. */
  async followers(): Promise<RunningNode[]> {
    const { id } = await this.leader();
    return this.#awake().filter((node) => node.id !== id);
  }

  isRunning(id: string): boolean {
    return this.#process(id).running;
  }

  exited(id: string): Promise<Exit> {
    return this.#process(id).exited;
  }

  /** Sends a signal, and waits for the process to end. */
  kill(id: string, signal: NodeJS.Signals = 'SIGKILL'): Promise<Exit> {
    this.#frozen.delete(id);
    this.#process(id).signal(signal);
    return this.exited(id);
  }

  freeze(id: string): void {
    this.#frozen.add(id);
    this.#process(id).signal('SIGSTOP');
  }

  thaw(id: string): void {
    this.#frozen.delete(id);
    this.#process(id).signal('SIGCONT');
  }

  /** Starts a node again from its folder. One that still runs gets SIGTERM first. */
  async restart(id: string): Promise<RunningNode> {
    if (this.#frozen.has(id)) this.thaw(id);
    await this.kill(id, 'SIGTERM');
    return this.launch(this.node(id));
  }

  protected refuseIfStopped(): void {
    if (this.#stopping) throw new Error('The cluster has been stopped.');
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    await Promise.all([...this.#members.values()].map(({ process }) => process.stop()));
  }

  #process(id: string): NodeProcess {
    return required(this.#members.get(id), `node ${id}`).process;
  }

  #awake(): RunningNode[] {
    return this.nodes.filter(({ id }) => this.#process(id).running && !this.#frozen.has(id));
  }

  async #awaitLeader(knownTo: 'all' | 'any'): Promise<RunningNode> {
    const giveUpAtMs = performance.now() + LEADER_LIMIT_MS;
    while (performance.now() < giveUpAtMs) {
      const awake = this.#awake();
      if (awake.length === 0) throw new Error('Every node has stopped.');
      const answers = (await Promise.all(awake.map(probeLocal))).filter((one) => one !== undefined);
      const leader = leaderAmong(answers)?.status;
      if (leader?.serving) {
        const led = answers.filter(({ status }) => status.leaderId === leader.id);
        // A node that was removed, or that waits to be added, never hears from the leader.
        const everyMemberIsLed = awake
          .filter(({ id }) => leader.members.some((member) => member.id === id))
          .every(({ id }) => led.some(({ status }) => status.id === id));
        if (knownTo === 'any' || everyMemberIsLed) return this.node(leader.id);
      }
      await sleep(POLL_MS);
    }
    throw new Error(
      `The nodes agreed on no leader in ${LEADER_LIMIT_MS / 1000} seconds. A majority must run.`,
    );
  }
}

/** A cluster on free ports, in a folder that is removed when it stops. */
export class ScratchCluster extends LocalCluster {
  #place: { dir: string; basePort: number; release(): void } | undefined;

  get dir(): string {
    return required(this.#place, 'a created cluster').dir;
  }

  get basePort(): number {
    return required(this.#place, 'a created cluster').basePort;
  }

  /** Call `stop` afterwards, even if this fails. */
  async create(nodes: number, settings?: NodeSettings): Promise<void> {
    const block = await claimPortBlock();
    this.refuseIfStopped();
    this.#place = { ...block, dir: mkdtempSync(join(tmpdir(), 'quorate-')) };
    await this.start(layOutCluster({ dir: this.dir, basePort: this.basePort, nodes, settings }));
  }

  override async stop(): Promise<void> {
    await super.stop();
    if (this.#place === undefined) return;
    await rm(this.dir, { recursive: true, force: true });
    this.#place.release();
  }
}
