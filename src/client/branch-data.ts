import { Packr } from 'msgpackr';
import { limits } from '../protocol/limits.js';
import { QuorateError } from './errors.js';

// Neither MessagePack nor UTF-8 text can start with 0xc1, so the bytes that a client in another
// language registers are not mistaken for ours.
const MARK = 0xc1;
const VERSION = 1;
const HEADER = Buffer.from([MARK, VERSION]);
const MAX_DEPTH = 100;
const NO_DATA = Buffer.alloc(0);

const packr = new Packr({ moreTypes: true, useToJSON: false, copyBuffers: true });

/** Encodes a value that will come back as it went in, and refuses any other. */
export function encodeData(data: unknown): Buffer {
  if (data === undefined) return NO_DATA;
  new DataCheck().visit(data);
  const encoded = Buffer.concat([HEADER, packr.pack(data)]);
  if (encoded.length > limits.branchDataBytes) throw tooLarge();
  return encoded;
}

export function decodeData(bytes: Buffer): unknown {
  if (bytes.length === 0) return undefined;
  if (bytes[0] !== MARK) return Buffer.from(bytes);
  if (bytes[1] !== VERSION) {
    throw new Error("The branch's data is in a newer format. Upgrade quorate in this service.");
  }
  return packr.unpack(bytes.subarray(HEADER.length));
}

function tooLarge(): QuorateError {
  return new QuorateError(
    'LIMIT_EXCEEDED',
    `data must encode to at most ${limits.branchDataBytes} bytes. Store it elsewhere and pass its id.`,
  );
}

/** Looks for what MessagePack would silently drop or change. */
class DataCheck {
  readonly #path: (string | number)[] = [];
  readonly #ancestors: object[] = [];
  /** A lower bound on the encoded size, which stops the walk of a huge value early. */
  #bytes = 0;

  visit(value: unknown): void {
    this.#count(1);
    if (typeof value === 'function' || typeof value === 'symbol') this.#refuse(`a ${typeof value}`);
    if (typeof value === 'string') {
      this.#count(value.length);
      if (!value.isWellFormed()) this.#refuse('text with a lone surrogate');
    }
    if (typeof value !== 'object' || value === null) return;

    if (this.#ancestors.includes(value)) this.#refuse('a reference to a value that contains it');
    if (this.#ancestors.push(value) > MAX_DEPTH) this.#refuse(`over ${MAX_DEPTH} levels deep`);
    this.#visitObject(value);
    this.#ancestors.pop();
  }

  #visitObject(value: object): void {
    const prototype = Object.getPrototypeOf(value) as { constructor?: { name: string } } | null;
    switch (prototype) {
      case Date.prototype:
        return;
      case Buffer.prototype:
      case Uint8Array.prototype:
        this.#count((value as Uint8Array).length);
        return;
      case Array.prototype:
      case Set.prototype:
      case Map.prototype: {
        let index = 0;
        for (const item of value as Iterable<unknown>) this.#visitChild(index++, item);
        if (Array.isArray(value) && Object.keys(value).length > index) {
          this.#refuse('an array with properties');
        }
        return;
      }
      case Object.prototype:
      case null:
        this.#visitProperties(value);
        return;
      default:
        this.#refuse(`an instance of ${prototype.constructor?.name ?? 'a class'}`);
    }
  }

  #visitProperties(value: object): void {
    if (Object.getOwnPropertySymbols(value).length > 0) this.#refuse('an object with a symbol key');
    for (const [key, item] of Object.entries(value)) {
      if (key === '__proto__' || !key.isWellFormed()) {
        this.#refuse(`an object with the key ${JSON.stringify(key)}`);
      }
      this.#visitChild(key, item);
    }
  }

  #visitChild(key: string | number, value: unknown): void {
    this.#path.push(key);
    this.visit(value);
    this.#path.pop();
  }

  #count(bytes: number): void {
    this.#bytes += bytes;
    if (this.#bytes > limits.branchDataBytes) throw tooLarge();
  }

  #refuse(what: string): never {
    const path = this.#path.map((key) => (typeof key === 'number' ? `[${key}]` : `.${key}`));
    throw new QuorateError(
      'INVALID_ARGUMENT',
      `data${path.join('')} is ${what}, which would not come back as it went in. Use primitives, ` +
        'plain objects, arrays, Date, Buffer, Uint8Array, Map and Set.',
    );
  }
}
