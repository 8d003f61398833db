import { limits } from '../../protocol/limits.js';
import { sagaReplyLength, sagaRequestLength } from '../../protocol/saga.js';
import type {
  ClientBatch,
  LockGroup,
  Reply,
  Request,
  ServerBatch,
  Task,
  TaskResult,
} from '../../protocol/wire.js';

/** A batch that fits one gRPC message, with an estimate of its size. */
export interface SizedBatch<Batch> {
  readonly batch: Batch;
  bytes: number;
}

/** Covers an item's numbers, tags and XID. */
const ITEM_BYTES = 64;

function lockBytes(groups: readonly LockGroup[]): number {
  let bytes = 0;
  for (const { scope, keys } of groups) {
    bytes += scope.length + 2 * keys.length;
    for (const key of keys) bytes += key.length;
  }
  return bytes;
}

function requestBytes({ operation }: Request): number {
  switch (operation?.$case) {
    case 'begin':
      return operation.value.name.length + operation.value.requestKey.length;
    case 'register': {
      const { resource, requestKey, data, locks } = operation.value;
      return resource.length + requestKey.length + data.length + lockBytes(locks);
    }
    case 'report':
      return operation.value.data?.length ?? 0;
    case 'checkLocks':
      return lockBytes(operation.value.locks);
    default:
      return sagaRequestLength(operation);
  }
}

const resultBytes = ({ error, evidence }: TaskResult): number => error.length + evidence.length;
const taskBytes = ({ resource, data }: Task): number => resource.length + data.length;
const replyBytes = ({ result }: Reply): number =>
  result?.$case === 'failure' ? result.value.message.length : sagaReplyLength(result);

/** Deals items into batches in order, starting a new batch whenever one would grow too large. */
class Packer<Batch> {
  readonly parts: SizedBatch<Batch>[];
  readonly #empty: () => Batch;
  #last: SizedBatch<Batch>;

  constructor(empty: () => Batch, head: Batch, headBytes: number) {
    this.#empty = empty;
    this.#last = { batch: head, bytes: ITEM_BYTES + headBytes };
    this.parts = [this.#last];
  }

  /** The batch that takes the next item. */
  roomFor(contentBytes: number): Batch {
    const bytes = ITEM_BYTES + contentBytes;
    if (this.#last.bytes > ITEM_BYTES && this.#last.bytes + bytes > limits.batchBytes) {
      this.#last = { batch: this.#empty(), bytes: ITEM_BYTES };
      this.parts.push(this.#last);
    }
    this.#last.bytes += bytes;
    return this.#last.batch;
  }
}

export const emptyClientBatch = (): ClientBatch => ({ requests: [], results: [] });
export const emptyServerBatch = (): ServerBatch => ({ replies: [], tasks: [] });

export function splitClientBatch(batch: ClientBatch): SizedBatch<ClientBatch>[] {
  const { announcement } = batch;
  const headBytes = announcement?.resources.reduce((sum, name) => sum + name.length, 0) ?? 0;
  const head: ClientBatch = { requests: [], results: [], announcement };
  const packer = new Packer(emptyClientBatch, head, headBytes);
  for (const result of batch.results) packer.roomFor(resultBytes(result)).results.push(result);
  for (const item of batch.requests) packer.roomFor(requestBytes(item)).requests.push(item);
  return packer.parts;
}

export function splitServerBatch(batch: ServerBatch): SizedBatch<ServerBatch>[] {
  const packer = new Packer(emptyServerBatch, { replies: [], tasks: [], view: batch.view }, 0);
  for (const reply of batch.replies) packer.roomFor(replyBytes(reply)).replies.push(reply);
  for (const task of batch.tasks) packer.roomFor(taskBytes(task)).tasks.push(task);
  return packer.parts;
}
