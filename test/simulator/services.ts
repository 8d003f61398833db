import {
  TaskOutcome,
  type RegisterRequest,
  type Task,
  type TaskResult,
} from '../../src/protocol/wire.js';
import { Auditor, branchData } from './auditor.js';
import { Client, type Operation, type Result } from './client.js';
import type { CoordinatorCluster } from './coordinator-cluster.js';

export const RESOURCES = ['orders', 'stock'];

/** A register of `keys` that waits for nothing, for a caller to adjust. */
export function registration(xid: string, requestKey: string, keys: string[]): RegisterRequest {
  return {
    xid,
    requestKey,
    resource: RESOURCES[0]!,
    locks: [{ scope: 'table', keys }],
    data: branchData(requestKey),
    lockWaitMs: 0,
    waitThroughRollback: false,
    releaseLocksOnCommit: false,
    mustReport: false,
  };
}

/** The cluster's clients, with everything they say and hear put before the auditor. They are RMs too. */
export class Services {
  readonly auditor: Auditor;
  readonly clients: readonly Client[];
  /** The odds that a handler fails, hangs or asks for an operator. */
  handlerFailureOdds = 0;
  readonly #cluster: CoordinatorCluster;

  constructor(cluster: CoordinatorCluster, clocks: { clocksAreRight: boolean }) {
    const { clock, ids, random } = cluster;
    this.#cluster = cluster;
    this.auditor = new Auditor(() => clock.nowMs, clocks);
    // Each resource has two instances, and one client has none.
    const shares = [RESOURCES.slice(0, 1), RESOURCES.slice(1), RESOURCES, []];
    this.clients = shares.map(
      (resources, position) =>
        new Client(cluster, {
          id: `client${position + 1}`,
          nodeId: ids[position % ids.length]!,
          resources,
          onTask: (task, answer) => this.#handle(task, answer),
          patienceMs: random.pick([300, 900, 2000]),
        }),
    );
  }

  ask(client: Client, operation: Operation, done: (result: Result) => void): void {
    const check = this.auditor.onRequest(operation);
    client.call(operation, (result) => {
      check(result);
      done(result);
    });
  }

  #handle(task: Task, answer: (result: TaskResult) => void): void {
    const { clock, random } = this.#cluster;
    const noteDone = this.auditor.onTask(task);
    const outcome = random.chance(this.handlerFailureOdds)
      ? random.pick([TaskOutcome.RETRY, TaskOutcome.RETRY, TaskOutcome.NEEDS_ATTENTION, undefined])
      : TaskOutcome.DONE;
    if (outcome !== TaskOutcome.DONE) this.#cluster.count('failed handler');
    if (outcome === undefined) return;
    clock.after(random.between(1, 20), () => {
      if (outcome === TaskOutcome.DONE) noteDone();
      const error = outcome === TaskOutcome.DONE ? '' : 'The handler failed.';
      answer({ branchId: task.branchId, outcome, error, evidence: '' });
    });
  }
}
