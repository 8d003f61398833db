/** A gRPC server's port. It accepts connections itself, to count them and to swap certificates. */
import { createServer, type Server as Listener, type Socket } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { Server, ServerCredentials, type ServerOptions } from '@grpc/grpc-js';
import type { Address } from '../config/values.js';
import { listenOn } from '../listen.js';
import type { Certificate } from '../security/certificates.js';

/** Frees what a caller holds who connects and then makes no call. */
const IDLE_LIMIT_MS = 60_000;

interface GrpcPortOptions {
  readonly grpc: ServerOptions;
  readonly certificate: Certificate | undefined;
  /** Further connections are closed at once. */
  readonly maxSockets: number;
}

export class GrpcPort {
  readonly server: Server;
  readonly #options: GrpcPortOptions;
  readonly #listeners: Listener[] = [];
  readonly #sockets = new Set<Socket>();

  constructor(options: GrpcPortOptions) {
    this.#options = options;
    this.server = new Server({ 'grpc.max_connection_idle_ms': IDLE_LIMIT_MS, ...options.grpc });
  }

  /** Listens on every address of the host. `setting` is the flag that an error tells users to change. */
  listen(address: Address, setting: string): Promise<void> {
    const { certificate, maxSockets } = this.#options;
    const injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
    const serve = (socket: Socket): void => {
      injector.injectConnection(socket.on('error', () => undefined));
    };
    return listenOn(address, setting, this.#listeners, () => {
      const listener: Listener =
        certificate?.serve((tls) => createTlsServer({ ...tls, ALPNProtocols: ['h2'] }, serve)) ??
        createServer(serve);
      listener.maxConnections = maxSockets;
      return listener.on('connection', (socket: Socket) => {
        this.#sockets.add(socket.setNoDelay());
        socket.once('close', () => this.#sockets.delete(socket));
      });
    });
  }

  /** Takes no new calls, and gives those under way `graceMs` to finish. */
  async close(graceMs: number): Promise<void> {
    const drained = this.#listeners.map((listener) => new Promise((done) => listener.close(done)));
    // On Node 24 this calls back at once, so we wait for the connections to end instead.
    this.server.tryShutdown(() => undefined);
    let timer: NodeJS.Timeout | undefined;
    const outOfGrace = new Promise((resolve) => (timer = setTimeout(resolve, graceMs)));
    await Promise.race([Promise.all(drained), outOfGrace]);
    clearTimeout(timer);
    this.server.forceShutdown();
    for (const socket of this.#sockets) socket.destroy();
  }
}
