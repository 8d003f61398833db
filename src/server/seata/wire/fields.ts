/** The values that Seata's default serializer writes. Integers are big-endian and signed. */
import { assert } from '../../../common/assert.js';

/** The other end does not speak the protocol, so nothing more that it sends can be trusted. */
export class ProtocolError extends Error {}

export class Reader {
  readonly #bytes: Buffer;
  #position = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  get remaining(): number {
    return this.#bytes.length - this.#position;
  }

  take(length: number): Buffer {
    if (length < 0 || length > this.remaining) {
      throw new ProtocolError(`A field claims ${length} bytes, and ${this.remaining} are left.`);
    }
    return this.#bytes.subarray(this.#position, (this.#position += length));
  }
}

export interface Field<Value> {
  read(reader: Reader): Value;
  write(value: Value): Buffer;
}

function integer(byteLength: number): Field<number> {
  return {
    read: (reader) => reader.take(byteLength).readIntBE(0, byteLength),
    write(value) {
      const bytes = Buffer.allocUnsafe(byteLength);
      bytes.writeIntBE(value, 0, byteLength);
      return bytes;
    },
  };
}

export const int8 = integer(1);
export const int16 = integer(2);
export const int32 = integer(4);

export const int64: Field<bigint> = {
  read: (reader) => reader.take(8).readBigInt64BE(),
  write(value) {
    const bytes = Buffer.allocUnsafe(8);
    bytes.writeBigInt64BE(value);
    return bytes;
  },
};

const MAX_TEXT_BYTES = 0x7fff;

export const text: Field<string> = {
  // Java writes lengths up to 65535 here, though it reads only half as far.
  read: (reader) => reader.take(reader.take(2).readUInt16BE()).toString(),
  write(value) {
    const bytes = Buffer.from(value);
    assert(bytes.length <= MAX_TEXT_BYTES, "text for a Seata client fits Java's short");
    return Buffer.concat([int16.write(bytes.length), bytes]);
  },
};

export const longText: Field<string> = {
  read: (reader) => reader.take(int32.read(reader)).toString(),
  write(value) {
    const bytes = Buffer.from(value);
    return Buffer.concat([int32.write(bytes.length), bytes]);
  },
};

export interface SeataFailure {
  /** One of `ExceptionCode`. */
  readonly code: number;
  readonly message: string;
}

const FAILED = 0;
const SUCCEEDED = 1;

/** What starts most results. The fields after it are there even if it is a failure. */
export const failure: Field<SeataFailure | undefined> = {
  read(reader) {
    const message = int8.read(reader) === FAILED ? text.read(reader) : undefined;
    const code = int8.read(reader);
    return message === undefined ? undefined : { code, message };
  },
  write: (value) =>
    value
      ? Buffer.concat([int8.write(FAILED), text.write(value.message), int8.write(value.code)])
      : Buffer.of(SUCCEEDED, 0),
};
