import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** The local commit of a fenced handler, and not that of the fence's own housekeeping. */
export const FENCE_COMMIT = /RELEASE SAVEPOINT quorate_fence.*COMMIT$/s;

export interface Hold {
  /** Resolves once a connection is held. */
  readonly reached: Promise<void>;
  release(): void;
  /** Breaks the held connection instead. */
  cut(): void;
}

interface Trap {
  readonly when: 'before' | 'after';
  readonly pattern: RegExp;
  spring(controls: Omit<Hold, 'reached'>): void;
}

/** Stands between a service and its database, to stop the service at an exact statement. */
export async function startSqlGate(databaseUrl: string) {
  const url = new URL(databaseUrl);
  const target = { host: url.hostname, port: Number(url.port || 3306) };
  const traps = new Set<Trap>();
  const sockets = new Set<Socket>();

  const server = createServer({ noDelay: true }, (service) => {
    const database = connect({ ...target, noDelay: true });
    const cut = () => [service, database].forEach((socket) => socket.destroy());
    for (const socket of [service, database]) {
      sockets.add(socket.on('error', cut).on('close', () => (sockets.delete(socket), cut())));
    }
    let replyTrap: Trap | undefined;
    let previous = '';
    service.on('data', (bytes) => {
      const text = bytes.toString('latin1');
      const matches = ({ pattern }: Trap) =>
        pattern.test(text) || (pattern.test(previous + text) && !pattern.test(previous));
      const trap = [...traps].find(matches);
      previous = text;
      if (trap) traps.delete(trap);
      const release = () => void database.write(bytes);
      if (trap?.when === 'before') return trap.spring({ release, cut });
      replyTrap ??= trap;
      release();
    });
    database.on('data', (bytes) => {
      const release = () => void service.write(bytes);
      if (replyTrap) replyTrap.spring({ release, cut });
      else release();
      replyTrap = undefined;
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  url.host = `127.0.0.1:${(server.address() as AddressInfo).port}`;

  return {
    url: url.href,
    /**
     * Holds the next matching statement `before` the server gets it, or its reply `after`. The
     * pattern may start in the statement before.
     */
    hold(when: Trap['when'], pattern: RegExp): Hold {
      let held: Omit<Hold, 'reached'>;
      const reached = new Promise<void>((resolve) => {
        traps.add({ when, pattern, spring: (controls) => ((held = controls), resolve()) });
      });
      return { reached, release: () => held.release(), cut: () => held.cut() };
    },
    close() {
      server.close();
      sockets.forEach((socket) => socket.destroy());
    },
  };
}

export type SqlGate = Awaited<ReturnType<typeof startSqlGate>>;
