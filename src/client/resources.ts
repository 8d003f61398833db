import { limits } from '../protocol/limits.js';
import { SAGA_RESOURCE_PREFIX } from '../protocol/saga.js';
import type { Task } from '../protocol/wire.js';
import { invalid } from './arguments.js';
import type { Connection } from './connection/connection.js';
import type { Session } from './connection/session.js';
import { detached } from './context.js';
import { QuorateError } from './errors.js';
import { OpenResource } from './resource.js';
import { retryResult } from './task-result.js';
import type { Resource, ResourceHandlers, ResourceOptions } from './types.js';

/**
 * A client's resources. A name may be open more than once, as with two pools on one database. Those
 * are instances of one resource like any others, and the oldest takes the phase two of all.
 */
export class Resources {
  readonly #connection: Connection;
  readonly #byName = new Map<string, OpenResource[]>();
  readonly #hosted = new Map<string, (task: Task) => void>();

  constructor(connection: Connection) {
    this.#connection = connection;
    connection.onTasks = (tasks, session) => {
      detached(() => {
        for (const task of tasks) this.#dispatch(task, session);
      });
    };
  }

  open(name: string, handlers: ResourceHandlers, options: ResourceOptions | undefined): Resource {
    this.#connection.checkOpen();
    const instances = this.#byName.get(name) ?? [];
    this.#checkRoom(instances.length);
    const resource: OpenResource = new OpenResource(this.#connection, name, handlers, options, () =>
      this.#remove(resource),
    );
    if (name.startsWith(SAGA_RESOURCE_PREFIX)) {
      throw invalid(
        "A resource's name",
        `one that does not start with ${SAGA_RESOURCE_PREFIX}`,
        name,
      );
    }
    this.#setInstances(name, [...instances, resource]);
    return resource;
  }

  /** Announces a name whose tasks are not phase two, and returns the function that withdraws it. */
  host(name: string, take: (task: Task) => void): () => void {
    this.#checkRoom(0);
    this.#hosted.set(name, take);
    this.#announce();
    return () => {
      this.#hosted.delete(name);
      this.#announce();
    };
  }

  async closeBy(deadlineMs: number): Promise<void> {
    await Promise.all([...this.#byName.values()].flat().map((each) => each.closeBy(deadlineMs)));
  }

  /** Only now is the name withdrawn, or the leader would start its running tasks elsewhere too. */
  #remove(resource: OpenResource): void {
    const others = this.#byName.get(resource.name)?.filter((other) => other !== resource);
    this.#setInstances(resource.name, others ?? []);
  }

  #setInstances(name: string, instances: OpenResource[]): void {
    if (instances.length > 0) this.#byName.set(name, instances);
    else this.#byName.delete(name);
    this.#announce();
  }

  #announce(): void {
    this.#connection.announce([...this.#byName.keys(), ...this.#hosted.keys()]);
  }

  #checkRoom(instanceCount: number): void {
    const nameCount = this.#byName.size + this.#hosted.size;
    if (Math.max(nameCount, instanceCount) >= limits.resourcesPerSession) {
      const message = `A client has at most ${limits.resourcesPerSession} resources. Close some.`;
      throw new QuorateError('LIMIT_EXCEEDED', message);
    }
  }

  #dispatch(task: Task, session: Session): void {
    const take = this.#hosted.get(task.resource);
    if (take) return take(task);
    const { branchId } = task;
    const instances = this.#byName.get(task.resource) ?? [];
    const mayStart = this.#connection.isCurrent(session);
    const instance =
      instances.find(({ phaseTwo }) => phaseTwo.isRunning(branchId)) ??
      instances.find(({ phaseTwo }) => mayStart && phaseTwo.accepting);
    if (!instance) {
      session.sendResult(retryResult(branchId, 'The instance is closing or changing its node.'));
      return;
    }
    for (const { phaseTwo } of instances) phaseTwo.forget(branchId);
    instance.phaseTwo.run(task, session);
  }
}
