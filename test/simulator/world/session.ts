import type { ClientBatch, ServerBatch } from '../../../src/protocol/wire.js';
import type { Channel, OpenSession } from '../../../src/server/node/ports.js';
import type { Clock } from './clock.js';
import type { Network } from './network.js';
import type { Process } from './process.js';

const RETRANSMIT_MS = 40;
/** How long a silent connection lasts before its ends give it up. */
export const KEEPALIVE_MS = 800;

export interface End {
  readonly id: string;
  /** A client has none: it is never paused or killed. */
  readonly process?: Process;
}

/** One direction of a connection: what is sent arrives in order, and waits while the link is cut. */
class Pipe {
  readonly #session: Session;
  readonly #from: End;
  readonly #to: End;
  #queue: (() => void)[] = [];
  #stalledMs = 0;

  constructor(session: Session, from: End, to: End) {
    this.#session = session;
    this.#from = from;
    this.#to = to;
  }

  send(arrive: () => void): void {
    const { clock, network } = this.#session;
    if (this.#queue.push(arrive) === 1) clock.after(network.weather.delayMs(), () => this.#flush());
  }

  /** Drops what is under way, and lets `last` arrive whatever the state of the link. */
  sever(delayMs: number, last: () => void): void {
    this.#queue = [];
    this.#session.clock.after(delayMs, () => this.#arrive(last));
  }

  #flush(): void {
    const { clock, network } = this.#session;
    if (this.#queue.length > 0 && network.isCut(this.#from.id, this.#to.id)) {
      this.#stalledMs += RETRANSMIT_MS;
      if (this.#stalledMs >= KEEPALIVE_MS) this.#session.break(0);
      else clock.after(RETRANSMIT_MS, () => this.#flush());
      return;
    }
    this.#stalledMs = 0;
    for (const arrive of this.#queue.splice(0)) this.#arrive(arrive);
  }

  #arrive(work: () => void): void {
    if (this.#to.process) this.#to.process.run(work);
    else work();
  }
}

export interface SessionOptions {
  readonly clock: Clock;
  readonly network: Network;
  readonly caller: End;
  readonly server: End;
  readonly client: Channel<ServerBatch>;
  readonly accept: OpenSession;
  readonly onEnded: (session: Session) => void;
}

/**
 * A stream from a client, or from a follower's relay, to a node. Each end learns of its end in its
 * own time, so a request can still arrive after its sender has given up and asked elsewhere.
 */
export class Session implements Channel<ClientBatch> {
  readonly clock: Clock;
  readonly network: Network;
  readonly #options: SessionOptions;
  readonly #up: Pipe;
  readonly #down: Pipe;
  #accepted: Channel<ClientBatch> | undefined;
  #callerOpen = true;
  #serverOpen = true;
  #broken = false;

  constructor(options: SessionOptions) {
    this.clock = options.clock;
    this.network = options.network;
    this.#options = options;
    this.#up = new Pipe(this, options.caller, options.server);
    this.#down = new Pipe(this, options.server, options.caller);
    this.#up.send(() => {
      this.#accepted = options.accept({
        send: (batch) => this.#sendToCaller(batch),
        close: () => this.#closeFromServer(),
      });
    });
  }

  touches(id: string): boolean {
    return this.#options.caller.id === id || this.#options.server.id === id;
  }

  send(batch: ClientBatch): void {
    if (!this.#callerOpen || this.#broken) return;
    this.#up.send(() => this.#serverOpen && this.#accepted?.send(batch));
  }

  close(): void {
    if (!this.#callerOpen) return;
    this.#callerOpen = false;
    if (!this.#broken) this.#up.send(() => this.#tellServer());
  }

  /** Loses what is under way. The ends find out after `noticeMs` and a delay of their own. */
  break(noticeMs: number): void {
    if (this.#broken) return;
    this.#broken = true;
    this.#options.onEnded(this);
    this.#up.sever(noticeMs + this.network.weather.delayMs(), () => this.#tellServer());
    this.#down.sever(noticeMs + this.network.weather.delayMs(), () => this.#tellCaller());
  }

  #sendToCaller(batch: ServerBatch): void {
    if (!this.#serverOpen || this.#broken) return;
    this.#down.send(() => this.#callerOpen && this.#options.client.send(batch));
  }

  #closeFromServer(): void {
    if (!this.#serverOpen) return;
    this.#serverOpen = false;
    if (!this.#broken) this.#down.send(() => this.#tellCaller());
  }

  #tellServer(): void {
    this.#options.onEnded(this);
    if (!this.#serverOpen) return;
    this.#serverOpen = false;
    this.#accepted?.close();
  }

  #tellCaller(): void {
    this.#options.onEnded(this);
    if (!this.#callerOpen) return;
    this.#callerOpen = false;
    this.#options.client.close();
  }
}
