/** Encodes a session's batches. The bytes are those of the generated code, at half the cost. */
import type { Client, ClientDuplexStream, Metadata, MethodDefinition } from '@grpc/grpc-js';
import { BinaryWriter } from '@bufbuild/protobuf/wire';
import { toBuffer } from '../common/to-buffer.js';
import { limits } from './limits.js';
import { ClientBatch, ServerBatch, type MessageFns } from './wire.js';

/** What the first four bytes of a varint hold. */
const FOUR_BYTES = 2 ** 28;

class BatchWriter extends BinaryWriter {
  /** Every branch id comes through here, and the library would take it through a `BigInt`. */
  override uint64(value: string | number | bigint): this {
    if (typeof value !== 'number' || !Number.isSafeInteger(value) || value < FOUR_BYTES) {
      return super.uint64(value);
    }
    const high = Math.floor(value / FOUR_BYTES);
    const low = value - high * FOUR_BYTES;
    const sevenBitsEach =
      (low & 0x7f) | ((low << 1) & 0x7f00) | ((low << 2) & 0x7f0000) | ((low << 3) & 0x7f000000);
    return this.sfixed32(sevenBitsEach | 0x80808080).uint32(high);
  }
}

/** Kept between batches, so that its buffer need not grow again for each. */
let spareWriter: BatchWriter | undefined;

function encode<Batch>(type: MessageFns<Batch>, batch: Batch): Buffer {
  const writer = spareWriter ?? new BatchWriter();
  // A writer that throws is left half full.
  spareWriter = undefined;
  const bytes = type.encode(batch, writer).finish();
  if (bytes.length <= limits.batchBytes) spareWriter = writer;
  return toBuffer(bytes);
}

type SessionMethod = MethodDefinition<ClientBatch, ServerBatch>;

/** The definition that a server adds for a method that is a session. */
export function servedSession(method: SessionMethod): SessionMethod {
  return { ...method, responseSerialize: (batch) => encode(ServerBatch, batch) };
}

export function callSession(
  client: Client,
  { path, responseDeserialize }: SessionMethod,
  metadata: Metadata,
): ClientDuplexStream<ClientBatch, ServerBatch> {
  const serialize = (batch: ClientBatch): Buffer => encode(ClientBatch, batch);
  return client.makeBidiStreamRequest(path, serialize, responseDeserialize, metadata);
}
