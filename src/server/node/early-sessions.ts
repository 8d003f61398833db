import type { ClientBatch, ServerBatch } from '../../protocol/wire.js';
import type { Channel, OpenSession } from './ports.js';

interface Waiting {
  readonly client: Channel<ServerBatch>;
  readonly batches: ClientBatch[];
  upstream?: Channel<ClientBatch>;
}

/**
 * Sessions that reach a new leader before it can serve. Followers dial at its first append, a round
 * before it commits, and a refusal would add their pause and a second dial to every failover. The
 * relay that sends on a session bounds what waits here.
 */
export class EarlySessions {
  readonly #waiting = new Set<Waiting>();

  readonly hold: OpenSession = (client) => {
    const session: Waiting = { client, batches: [] };
    this.#waiting.add(session);
    return {
      send: (batch) => {
        if (this.#waiting.has(session)) session.batches.push(batch);
        else session.upstream?.send(batch);
      },
      close: () => {
        if (this.#waiting.delete(session)) client.close();
        else session.upstream?.close();
      },
    };
  };

  passTo(open: OpenSession): void {
    for (const session of this.#waiting) {
      this.#waiting.delete(session);
      const upstream = (session.upstream = open(session.client));
      for (const batch of session.batches.splice(0)) upstream.send(batch);
    }
  }
}
