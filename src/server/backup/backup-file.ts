/**
 * The backup file: a magic line, a format version, a header, the state's chunks, an end mark, and
 * the SHA-256 of all that. The header and each chunk come after their length. Numbers are 32 bits,
 * big-endian.
 */
import { createHash } from 'node:crypto';
import { type FileHandle, open } from 'node:fs/promises';
import { z } from 'zod';

const MAGIC = Buffer.from('QUORATE BACKUP\n');
const FORMAT_VERSION = 1;
const END_MARK = 0xffffffff;
const DIGEST_BYTES = 32;
/** Far above any real chunk. It keeps a damaged length from taking all memory. */
const MAX_FRAME_BYTES = 256 * 1024 * 1024;

const headerSchema = z.object({
  clusterId: z.string(),
  /** The last log entry that the state includes. */
  index: z.int(),
  takenAt: z.iso.datetime(),
});

export type BackupHeader = z.infer<typeof headerSchema>;

function uint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

const frame = (payload: Uint8Array): Buffer => Buffer.concat([uint32(payload.length), payload]);

/** Gives the file in parts, and takes one chunk for each. */
export function* encodeBackup(
  header: BackupHeader,
  chunks: Iterable<Uint8Array>,
): Generator<Buffer, void> {
  const digest = createHash('sha256');
  const hashed = (part: Buffer): Buffer => {
    digest.update(part);
    return part;
  };
  const headerFrame = frame(Buffer.from(JSON.stringify(header)));
  yield hashed(Buffer.concat([MAGIC, uint32(FORMAT_VERSION), headerFrame]));
  for (const chunk of chunks) yield hashed(frame(chunk));
  yield Buffer.concat([hashed(uint32(END_MARK)), digest.digest()]);
}

/** Reads and verifies a backup. The chunks can be trusted only once this has resolved. */
export async function readBackup(
  path: string,
  onChunk: (chunk: Buffer) => void,
): Promise<BackupHeader> {
  const file = await open(path, 'r');
  try {
    const reader = new Reader(path, file, (await file.stat()).size);
    await reader.checkFormat();
    const header = await reader.frame();
    for (let chunk = await reader.frame(); chunk; chunk = await reader.frame()) onChunk(chunk);
    await reader.checkDigest();
    return headerSchema.parse(JSON.parse(String(header)));
  } finally {
    await file.close();
  }
}

class Reader {
  readonly #path: string;
  readonly #file: FileHandle;
  readonly #digest = createHash('sha256');
  #remainingBytes: number;

  constructor(path: string, file: FileHandle, size: number) {
    this.#path = path;
    this.#file = file;
    this.#remainingBytes = size;
  }

  async checkFormat(): Promise<void> {
    if (this.#remainingBytes < MAGIC.length || !MAGIC.equals(await this.#take(MAGIC.length))) {
      throw new Error(
        `${this.#path} is not a Quorate backup. Give a file written by \`quorate backup\`, ` +
          'unpacked if it was compressed.',
      );
    }
    const version = (await this.#take(4)).readUInt32BE();
    if (version > FORMAT_VERSION) {
      throw new Error(
        `The backup ${this.#path} has format ${version}, and this version of Quorate reads up to ` +
          `${FORMAT_VERSION}. Use the newer version that wrote it.`,
      );
    }
  }

  /** Undefined at the end mark. */
  async frame(): Promise<Buffer | undefined> {
    const length = (await this.#take(4)).readUInt32BE();
    if (length === END_MARK) return undefined;
    if (length > MAX_FRAME_BYTES) throw this.#damaged('it gives an impossible length');
    return this.#take(length);
  }

  async checkDigest(): Promise<void> {
    const expected = this.#digest.copy().digest();
    if (!expected.equals(await this.#take(DIGEST_BYTES))) {
      throw this.#damaged('it fails its checksum');
    }
    if (this.#remainingBytes > 0) throw this.#damaged('it has data after its end');
  }

  async #take(length: number): Promise<Buffer> {
    if (length > this.#remainingBytes) throw this.#damaged('it is cut short');
    const bytes = Buffer.allocUnsafe(length);
    for (let filled = 0; filled < length;) {
      const { bytesRead } = await this.#file.read(bytes, filled, length - filled);
      if (bytesRead === 0) throw this.#damaged('it is cut short');
      filled += bytesRead;
    }
    this.#remainingBytes -= length;
    this.#digest.update(bytes);
    return bytes;
  }

  #damaged(how: string): Error {
    return new Error(`The backup ${this.#path} is damaged: ${how}. Use another copy.`);
  }
}
