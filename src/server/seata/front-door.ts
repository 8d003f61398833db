/** The front door for Seata's clients. It translates, and leaves every rule to the node. */
import { createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Address } from '../config/values.js';
import { HttpPort } from '../http/http-port.js';
import type { Routes } from '../http/routes.js';
import { listenOn } from '../listen.js';
import type { CoordinatorNode } from '../node/coordinator-node.js';
import type { Log } from '../node/ports.js';
import { QuietLog } from '../quiet-log.js';
import { Connection, IDLE_LIMIT_MS } from './connection.js';
import { safeUndoAgeDays, sweepUndoLogs } from './undo-sweep.js';

const MAX_CONNECTIONS = 10_000;
const CHECK_MS = 250;
/**
 * A client goes on sending to any node that it can connect to. So a node without a leader for this
 * long, by when it has failed the requests that it held, turns clients away.
 */
const LEADERLESS_LIMIT_MS = 15_000;
/** Time for clients to come back after a restart, which may be more frequent than the sweeps. */
const FIRST_SWEEP_MS = 180_000;
/** When a node stops, this much quiet shows that its clients have moved to the new leader. */
const QUIET_MS = 200;
const QUIET_POLL_MS = 10;

interface SeataDoorOptions {
  readonly log: Log;
  readonly undoSweepMs: number;
  /** Clients ask for these here instead of on the HTTP port when nodes are listed by host name. */
  readonly discovery: Routes;
}

export class SeataFrontDoor {
  readonly #options: SeataDoorOptions;
  readonly #quietLog: Log;
  readonly #http: HttpPort;
  readonly #servers: Server[] = [];
  /** A socket has no Connection until its first bytes, or if they are HTTP. */
  readonly #sockets = new Map<Socket, Connection | undefined>();
  /** Undefined while clients are turned away. */
  #node: CoordinatorNode | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(options: SeataDoorOptions) {
    this.#options = options;
    this.#quietLog = new QuietLog(options.log);
    this.#http = new HttpPort(options.discovery, options.log);
  }

  listen(address: Address): Promise<void> {
    return listenOn(address, '--seata-listen', this.#servers, () =>
      createServer({ noDelay: true }, (socket) => this.#accept(socket)),
    );
  }

  /** Clients are turned away until this. */
  open(node: CoordinatorNode): void {
    const { log, undoSweepMs } = this.#options;
    let ledAtMs = performance.now();
    let sweepAtMs = ledAtMs + Math.min(FIRST_SWEEP_MS, undoSweepMs);
    this.#node = node;
    this.#timer = setInterval(() => {
      const nowMs = performance.now();
      if (node.replica.leaderId !== undefined) {
        ledAtMs = nowMs;
        this.#node = node;
      } else if (this.#node && nowMs - ledAtMs > LEADERLESS_LIMIT_MS) {
        log.warn({}, 'Turning Seata clients away until this node has a leader again');
        this.#turnAway();
      }
      if (nowMs < sweepAtMs) return;
      sweepAtMs = nowMs + undoSweepMs;
      const clients = [...this.#sockets.values()].flatMap((connection) => connection?.client ?? []);
      sweepUndoLogs(clients, safeUndoAgeDays(node.coordinator, Date.now()));
    }, CHECK_MS);
  }

  /**
   * A Java client does not notice that a connection has closed under a request, and waits out its
   * whole timeout. So this looks for a quiet moment, for up to `graceMs`.
   */
  async close(graceMs: number): Promise<void> {
    clearInterval(this.#timer);
    for (const server of this.#servers) server.close();
    const startMs = performance.now();
    let busyAtMs = startMs;
    while (this.#sockets.size > 0) {
      const nowMs = performance.now();
      if ([...this.#sockets.values()].some((connection) => connection?.busy)) busyAtMs = nowMs;
      if (nowMs - busyAtMs >= QUIET_MS || nowMs - startMs >= graceMs) break;
      await sleep(QUIET_POLL_MS);
    }
    this.#turnAway();
  }

  #accept(socket: Socket): void {
    const node = this.#node;
    if (!node || this.#sockets.size >= MAX_CONNECTIONS) return void socket.destroy();
    this.#sockets.set(socket, undefined);
    // A reset is how clients usually leave, and 'close' follows it.
    socket.on('error', () => undefined);
    const silence = setTimeout(() => socket.destroy(), IDLE_LIMIT_MS);
    socket.once('close', () => {
      clearTimeout(silence);
      this.#sockets.delete(socket);
    });
    socket.once('data', (first: Buffer) => {
      clearTimeout(silence);
      socket.pause().unshift(first);
      if (/^(GET|POST) /.test(first.toString('latin1', 0, 5))) {
        this.#http.adopt(socket);
      } else {
        const { log } = this.#options;
        this.#sockets.set(socket, new Connection(socket, node.openSession, log, this.#quietLog));
      }
      socket.resume();
    });
  }

  #turnAway(): void {
    this.#node = undefined;
    for (const socket of this.#sockets.keys()) socket.destroy();
  }
}
