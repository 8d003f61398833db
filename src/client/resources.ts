import { limits } from '../protocol/limits.js';
import type { Task } from '../protocol/wire.js';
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
  /** It includes those that take no more tasks but still have handlers running. */
  readonly #unfinished = new Set<OpenResource>();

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
    if (this.#unfinished.size >= limits.resourcesPerSession) {
      const message = `A client has at most ${limits.resourcesPerSession} resources. Close some.`;
      throw new QuorateError('LIMIT_EXCEEDED', message);
    }
    const resource: OpenResource = new OpenResource(this.#connection, name, handlers, options, () =>
      this.#remove(resource),
    );
    this.#unfinished.add(resource);
    this.#setInstances(name, [...(this.#byName.get(name) ?? []), resource]);
    return resource;
  }

  async closeBy(deadlineMs: number): Promise<void> {
    await Promise.all([...this.#unfinished].map((resource) => resource.closeBy(deadlineMs)));
  }

  #remove(resource: OpenResource): void {
    const others = this.#byName.get(resource.name)?.filter((other) => other !== resource);
    this.#setInstances(resource.name, others ?? []);
    void resource.close().then(() => this.#unfinished.delete(resource));
  }

  #setInstances(name: string, instances: OpenResource[]): void {
    if (instances.length > 0) this.#byName.set(name, instances);
    else this.#byName.delete(name);
    this.#connection.announce([...this.#byName.keys()]);
  }

  #dispatch(task: Task, session: Session): void {
    const instances = this.#byName.get(task.resource) ?? [];
    const [oldest] = instances;
    if (!oldest) {
      session.sendResult(retryResult(task.branchId, 'This instance of the resource has closed.'));
      return;
    }
    for (const instance of instances) instance.phaseTwo.forget(task.branchId);
    oldest.phaseTwo.run(task, session);
  }
}
