import { encodeFrames, type Frame } from './wire/frames.js';
import type { Message } from './wire/messages.js';

/** Keeps a frame far below the client's limit, even if every result is a failure with its text. */
const RESULTS_PER_FRAME = 128;

interface Batch {
  readonly type: 'batch-result';
  readonly messages: Message[];
  readonly ids: number[];
}

/** What is to be sent on one connection when this turn ends. */
export class Outbox {
  readonly #onFirst: () => void;
  #frames: Frame[] = [];
  /** The frame that takes further results, by the id of the merged frame that they answer. */
  readonly #batches = new Map<number, Batch>();

  /** `onFirst` is called whenever it stops being empty. */
  constructor(onFirst: () => void) {
    this.#onFirst = onFirst;
  }

  get empty(): boolean {
    return this.#frames.length === 0;
  }

  add(frame: Frame): void {
    if (this.#frames.push(frame) === 1) this.#onFirst();
  }

  addMergedResult(frameId: number, messageId: number, result: Message): void {
    let batch = this.#batches.get(frameId);
    if (!batch || batch.ids.length === RESULTS_PER_FRAME) {
      batch = { type: 'batch-result', messages: [], ids: [] };
      this.#batches.set(frameId, batch);
      this.add({ kind: 'response', id: frameId, body: batch });
    }
    batch.messages.push(result);
    batch.ids.push(messageId);
  }

  take(): Buffer {
    const frames = this.#frames;
    this.#frames = [];
    this.#batches.clear();
    return encodeFrames(frames);
  }
}
