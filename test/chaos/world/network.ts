/** A TCP proxy on loopback for each way that one process may call another, and cuts in them. */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { LOOPBACK } from '../../../src/cli/local/ports.js';

/** One way between two processes, whichever of them made the connection. */
export type Direction = readonly [from: string, to: string];

export interface Cut {
  /** Whether anything has tried to cross it. */
  readonly felt: boolean;
  /** What was held up arrives late, or with `reset` is lost with its connection. */
  heal(how: 'deliver' | 'reset'): void;
}

interface OpenCut {
  readonly directions: readonly Direction[];
  /** In order, what has tried to cross. */
  readonly held: (() => void)[];
  readonly sockets: Set<Socket>;
}

export class Network {
  readonly #servers: Server[] = [];
  readonly #sockets = new Set<Socket>();
  readonly #cuts = new Set<OpenCut>();

  /** Gives the port through which `caller` reaches `port` of `callee`. */
  async proxy(caller: string, callee: string, port: number): Promise<number> {
    const options = { noDelay: true, allowHalfOpen: true };
    const server = createServer(options, (near) => {
      const far = connect({ ...options, host: LOOPBACK, port });
      this.#carry([caller, callee], near, far);
      this.#carry([callee, caller], far, near);
    });
    this.#servers.push(server);
    await once(server.listen(0, LOOPBACK), 'listening');
    return (server.address() as AddressInfo).port;
  }

  /** As when packets vanish, neither end is told: not even that the other has closed. */
  cut(directions: readonly Direction[]): Cut {
    const cut: OpenCut = { directions, held: [], sockets: new Set() };
    this.#cuts.add(cut);
    return {
      get felt() {
        return cut.held.length > 0;
      },
      heal: (how) => {
        this.#cuts.delete(cut);
        if (how === 'reset') for (const socket of cut.sockets) socket.destroy();
        else for (const deliver of cut.held) deliver();
      },
    };
  }

  close(): void {
    for (const server of this.#servers) server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #carry([from, to]: Direction, source: Socket, sink: Socket): void {
    const cross = (deliver: () => void): void => {
      const cut = [...this.#cuts].find(({ directions }) =>
        directions.some((direction) => direction[0] === from && direction[1] === to),
      );
      if (!cut) return deliver();
      cut.held.push(() => cross(deliver));
      cut.sockets.add(source).add(sink);
    };
    this.#sockets.add(source);
    source.on('data', (bytes) => {
      // One chunk at a time, so that a cut or a frozen reader pushes back on the writer.
      source.pause();
      cross(() => sink.write(bytes, () => source.resume()));
    });
    source.on('end', () => cross(() => sink.end()));
    // The close that follows tells the other end.
    source.on('error', () => undefined);
    source.on('close', () => {
      this.#sockets.delete(source);
      cross(() => sink.destroySoon());
    });
  }
}
