import { SAGA_RESOURCE_PREFIX } from '../../protocol/saga.js';
import type { Connection } from '../connection/connection.js';
import type { Resources } from '../resources.js';
import { inRootSpan, isTracing, XID_ATTRIBUTE } from '../tracing.js';
import { until } from '../until.js';
import { type Definition, Execution } from './execution.js';
import { claim } from './lease.js';

interface Turn {
  execution: Execution | undefined;
  /** The leader offered the run again meanwhile, and will not do so a third time soon. */
  invited: boolean;
}

/** Makes this process an instance of a saga: it claims and executes the runs that it is offered. */
export class Runner {
  readonly #connection: Connection;
  readonly #name: string;
  readonly #definition: Definition;
  readonly #withdraw: () => void;
  readonly #turns = new Map<string, Turn>();
  #closing: Promise<void> | undefined;

  constructor(connection: Connection, resources: Resources, name: string, definition: Definition) {
    this.#connection = connection;
    this.#name = name;
    this.#definition = definition;
    this.#withdraw = resources.host(SAGA_RESOURCE_PREFIX + name, ({ xid }) => this.#invited(xid));
  }

  closeBy(deadlineMs: number): Promise<void> {
    return (this.#closing ??= this.#drain(deadlineMs));
  }

  #invited(xid: string): void {
    const turn = this.#turns.get(xid);
    if (turn) turn.invited = true;
    else void this.#take(xid);
  }

  async #take(xid: string): Promise<void> {
    const turn: Turn = { execution: undefined, invited: true };
    this.#turns.set(xid, turn);
    while (turn.invited && !this.#isClosing()) {
      turn.invited = false;
      // If the claim fails, another instance has the run or the leader will offer it again.
      const claimed = await claim(this.#connection, xid).catch(() => undefined);
      if (!claimed) continue;
      turn.execution = new Execution(this.#connection, this.#definition, xid, claimed);
      await (this.#isClosing() ? turn.execution.abandon() : this.#run(xid, turn.execution));
    }
    this.#turns.delete(xid);
  }

  #run(xid: string, execution: Execution): Promise<void> {
    if (!isTracing()) return execution.run();
    const attributes = { [XID_ATTRIBUTE]: xid, 'quorate.name': this.#name };
    return inRootSpan('quorate saga', attributes, () => execution.run());
  }

  #isClosing(): boolean {
    return this.#closing !== undefined;
  }

  async #drain(deadlineMs: number): Promise<void> {
    this.#withdraw();
    for (const { execution } of this.#turns.values()) execution?.close();
    await until(() => this.#turns.size === 0, deadlineMs);
    for (const { execution } of this.#turns.values()) void execution?.abandon();
  }
}
