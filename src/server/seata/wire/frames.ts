/** Version 1 of Seata's framing: a head of 16 bytes, a map that we skip, and a body. */
import { nameOf } from './codes.js';
import { decompress, UNCOMPRESSED } from './compression.js';
import { int8, int16, int32, ProtocolError, Writer } from './fields.js';
import { decodeBody, writeBody, type Body } from './messages.js';

/** Seata's own limit. It holds for a frame as sent, and for its body once expanded. */
export const MAX_FRAME_BYTES = 8 * 1024 * 1024;

/** 0xdada, signed like every other integer. */
const MAGIC = 0xdada - 0x10000;
const VERSION = 1;
const HEAD_BYTES = 16;
const NO_BYTES = Buffer.alloc(0);
/** Where each field of the head starts. */
const AT = {
  version: 2,
  length: 3,
  headLength: 7,
  kind: 9,
  serializer: 10,
  compressor: 11,
  id: 12,
};
/** A kind is sent as its place in this list. */
const KINDS = ['request', 'response', 'one-way', 'ping', 'pong'] as const;
const SERIALIZERS = {
  seata: 1,
  protobuf: 2,
  kryo: 4,
  fst: 8,
  hessian: 22,
  grpc: 40,
  jackson: 50,
  fury: 86,
  fory: 87,
  fastjson2: 100,
};

export interface Frame {
  readonly kind: (typeof KINDS)[number];
  /** Each side numbers its own requests, and a response repeats the number. */
  readonly id: number;
  /** Only a ping or a pong has none. */
  readonly body?: Body;
}

/** Nothing is sent compressed: a client reads each frame as its own head says. */
export function encodeFrames(frames: readonly Frame[]): Buffer {
  const writer = new Writer();
  for (const { kind, id, body } of frames) {
    const start = writer.length;
    int16.write(writer, MAGIC);
    int8.write(writer, VERSION);
    int32.write(writer, 0);
    int16.write(writer, HEAD_BYTES);
    int8.write(writer, KINDS.indexOf(kind));
    int8.write(writer, SERIALIZERS.seata);
    int8.write(writer, UNCOMPRESSED);
    int32.write(writer, id);
    if (body) writeBody(writer, body);
    writer.amendInt32(start + AT.length, writer.length - start);
  }
  return writer.written;
}

/** Cuts a stream of bytes into frames, however it was split. */
export class FrameReader {
  /** The unread bytes lie from `#start` to `#end`. */
  #bytes: Buffer = NO_BYTES;
  #start = 0;
  #end = 0;

  push(chunk: Buffer): void {
    if (this.#end === 0) {
      [this.#bytes, this.#end] = [chunk, chunk.length];
      return;
    }
    if (this.#end + chunk.length > this.#bytes.length) {
      // Doubling keeps the copying linear, even if a long frame comes a byte at a time.
      const unread = this.#end - this.#start;
      const larger = Buffer.allocUnsafe(Math.max(2 * unread, unread + chunk.length));
      this.#bytes.copy(larger, 0, this.#start, this.#end);
      [this.#bytes, this.#start, this.#end] = [larger, 0, unread];
    }
    this.#end += chunk.copy(this.#bytes, this.#end);
  }

  /**
   * The next frame with its expanded size, or undefined until it is whole. A bad head throws a
   * ProtocolError before the body is waited for.
   */
  next(maxBytes = MAX_FRAME_BYTES): { frame: Frame; byteLength: number } | undefined {
    if (this.#end === 0) return undefined;
    const unread = this.#bytes.subarray(this.#start, this.#end);
    checkStart(unread);
    if (unread.length < HEAD_BYTES) return undefined;
    const length = unread.readInt32BE(AT.length);
    const headLength = unread.readUInt16BE(AT.headLength);
    const kind = KINDS[unread.readUInt8(AT.kind)];
    if (length > maxBytes) {
      throw new ProtocolError(`A frame has ${length} bytes, and the limit is ${maxBytes}.`);
    }
    if (headLength < HEAD_BYTES || headLength > length) {
      throw new ProtocolError(`A frame of ${length} bytes claims a head of ${headLength}.`);
    }
    if (!kind) throw new ProtocolError(`There is no frame of kind ${unread.readUInt8(AT.kind)}.`);
    if (unread.length < length) return undefined;

    this.#start += length;
    if (this.#start === this.#end) [this.#bytes, this.#start, this.#end] = [NO_BYTES, 0, 0];
    const id = unread.readInt32BE(AT.id);
    if (kind === 'ping' || kind === 'pong') return { frame: { kind, id }, byteLength: length };
    checkSerializer(unread.readUInt8(AT.serializer));
    const compressor = unread.readUInt8(AT.compressor);
    const body = decompress(compressor, unread.subarray(headLength, length), maxBytes);
    return { frame: { kind, id, body: decodeBody(body) }, byteLength: headLength + body.length };
  }
}

function checkStart(bytes: Buffer): void {
  if (bytes.length <= AT.version) return;
  if (bytes.readInt16BE() !== MAGIC) {
    throw new ProtocolError(
      bytes.toString('latin1', 0, 3) === 'PRI'
        ? "This port does not speak gRPC. Set transport.protocol to seata in a Seata client, and give Quorate's own clients the client port."
        : `A frame starts with 0x${bytes.toString('hex', 0, 2)}, which is not Seata's magic number.`,
    );
  }
  const version = bytes.readUInt8(AT.version);
  if (version !== VERSION) {
    throw new ProtocolError(`Version ${version} of Seata's protocol is not supported, only 1.`);
  }
}

function checkSerializer(serializer: number): void {
  if (serializer === SERIALIZERS.seata) return;
  throw new ProtocolError(
    `The serializer ${nameOf(SERIALIZERS, serializer)} is not supported. ` +
      'Set transport.serialization to seata in the client.',
  );
}
