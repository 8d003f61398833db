import { ErrorCode, type ClientBatch, type Reply, type Request } from '../../protocol/wire.js';
import type { Channel, OpenSession } from '../node/ports.js';

type Answer = (result: Reply['result']) => void;

const SESSION_LOST: Reply['result'] = {
  $case: 'failure',
  value: {
    code: ErrorCode.UNAVAILABLE,
    message: 'This node cannot serve now. Send the request to another node.',
  },
};

/** One session that all unary calls share, so that they are batched and forwarded together. */
export class UnarySession {
  readonly #open: OpenSession;
  readonly #waiting = new Map<number, Answer>();
  #session: Channel<ClientBatch> | undefined;
  #lastId = 0;

  constructor(open: OpenSession) {
    this.#open = open;
  }

  ask(operation: Request['operation'], answer: Answer): void {
    do this.#lastId = (this.#lastId + 1) >>> 0;
    while (this.#waiting.has(this.#lastId));
    this.#waiting.set(this.#lastId, answer);
    this.#session ??= this.#open({
      send: ({ replies }) => {
        for (const { id, result } of replies) this.#settle(id, result);
      },
      close: () => {
        this.#session = undefined;
        for (const id of [...this.#waiting.keys()]) this.#settle(id, SESSION_LOST);
      },
    });
    this.#session.send({ requests: [{ id: this.#lastId, operation }], results: [] });
  }

  #settle(id: number, result: Reply['result']): void {
    const answer = this.#waiting.get(id);
    this.#waiting.delete(id);
    answer?.(result);
  }
}
