import { gunzipSync, inflateRawSync, inflateSync, type ZlibOptions } from 'node:zlib';
import { errorMessage } from '../../../common/error-message.js';
import { nameOf } from './codes.js';
import { ProtocolError } from './fields.js';

const COMPRESSORS = { none: 0, gzip: 1, zip: 2, sevenz: 3, bzip2: 4, lz4: 5, deflater: 6, zstd: 7 };
export const UNCOMPRESSED = COMPRESSORS.none;

const ZIP_SIGNATURE = 0x04034b50;
const ZIP_HEADER_BYTES = 30;

/** Seata's archive holds one deflated entry, so its directory need not be read. */
function unzipSync(archive: Buffer, options: ZlibOptions): Buffer {
  if (archive.readUInt32LE(0) !== ZIP_SIGNATURE) throw new Error('not a zip archive');
  const start = ZIP_HEADER_BYTES + archive.readUInt16LE(26) + archive.readUInt16LE(28);
  return inflateRawSync(archive.subarray(start), options);
}

const EXPANDERS = new Map([
  [COMPRESSORS.gzip, gunzipSync],
  [COMPRESSORS.deflater, inflateSync],
  [COMPRESSORS.zip, unzipSync],
]);

/** Stops as soon as the result would pass `maxBytes`. */
export function decompress(compressor: number, bytes: Buffer, maxBytes: number): Buffer {
  if (compressor === UNCOMPRESSED) return bytes;
  const name = nameOf(COMPRESSORS, compressor);
  const expand = EXPANDERS.get(compressor);
  if (!expand) {
    throw new ProtocolError(
      `The compressor ${name} is not supported. ` +
        'Set transport.compressor to none, gzip, deflater or zip in the client.',
    );
  }
  try {
    return expand(bytes, { maxOutputLength: maxBytes });
  } catch (error) {
    throw new ProtocolError(
      (error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE'
        ? `A ${name} frame expands to more than ${maxBytes} bytes.`
        : `A ${name} frame is damaged: ${errorMessage(error)}.`,
    );
  }
}
