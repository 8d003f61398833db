/** The values that Seata's default serializer writes. Integers are big-endian and signed. */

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

  integer(byteLength: number): number {
    return this.#bytes.readIntBE(this.#pass(byteLength), byteLength);
  }

  int64(): bigint {
    return this.#bytes.readBigInt64BE(this.#pass(8));
  }

  text(byteLength: number): string {
    return this.#bytes.toString('utf8', this.#pass(byteLength), this.#position);
  }

  take(byteLength: number): Buffer {
    return this.#bytes.subarray(this.#pass(byteLength), this.#position);
  }

  /** Moves past these bytes, and gives their start. */
  #pass(length: number): number {
    if (length < 0 || length > this.remaining) {
      throw new ProtocolError(`A field claims ${length} bytes, and ${this.remaining} are left.`);
    }
    return (this.#position += length) - length;
  }
}

/** In UTF-8, for one unit of a string's length. */
const MOST_BYTES_PER_UNIT = 3;

export class Writer {
  #bytes = Buffer.allocUnsafe(512);
  #length = 0;

  get written(): Buffer {
    return this.#bytes.subarray(0, this.#length);
  }

  get length(): number {
    return this.#length;
  }

  integer(value: number, byteLength: number): void {
    this.#makeRoom(byteLength);
    this.#length = this.#bytes.writeIntBE(value, this.#length, byteLength);
  }

  int64(value: bigint): void {
    this.#makeRoom(8);
    this.#length = this.#bytes.writeBigInt64BE(value, this.#length);
  }

  /** The length comes first, in `lengthBytes`, and must fit there. */
  text(value: string, lengthBytes: number): void {
    this.#makeRoom(lengthBytes + MOST_BYTES_PER_UNIT * value.length);
    const byteLength = value === '' ? 0 : this.#bytes.write(value, this.#length + lengthBytes);
    this.integer(byteLength, lengthBytes);
    this.#length += byteLength;
  }

  /** Fills in a length that was not known when its place was written. */
  amendInt32(position: number, value: number): void {
    this.#bytes.writeInt32BE(value, position);
  }

  #makeRoom(byteLength: number): void {
    if (this.#length + byteLength <= this.#bytes.length) return;
    const larger = Buffer.allocUnsafe(2 * (this.#length + byteLength));
    this.#bytes.copy(larger, 0, 0, this.#length);
    this.#bytes = larger;
  }
}

export interface Field<Value> {
  read(reader: Reader): Value;
  write(writer: Writer, value: Value): void;
}

function integer(byteLength: number): Field<number> {
  return {
    read: (reader) => reader.integer(byteLength),
    write: (writer, value) => writer.integer(value, byteLength),
  };
}

export const int8 = integer(1);
export const int16 = integer(2);
export const int32 = integer(4);

export const int64: Field<bigint> = {
  read: (reader) => reader.int64(),
  write: (writer, value) => writer.int64(value),
};

export const text: Field<string> = {
  // Java writes lengths up to 65535 here, though it reads only half as far.
  read: (reader) => reader.text(reader.integer(2) & 0xffff),
  write: (writer, value) => writer.text(value, 2),
};

export const longText: Field<string> = {
  read: (reader) => reader.text(reader.integer(4)),
  write: (writer, value) => writer.text(value, 4),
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
  write(writer, value) {
    int8.write(writer, value ? FAILED : SUCCEEDED);
    if (value) text.write(writer, value.message);
    int8.write(writer, value?.code ?? 0);
  },
};
