/** Decodes what clients send so that one bad request cannot take its neighbours with it. */
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { errorMessage } from '../../common/error-message.js';
import {
  Announcement,
  ErrorCode,
  Request,
  TaskResult,
  type ClientBatch,
  type MessageFns,
  type Reply,
} from '../../protocol/wire.js';

export interface DecodedBatch extends ClientBatch {
  /** The answers to the requests that could not be decoded. */
  rejections?: Reply[];
  /** Set, with nothing else, if the batch's own framing or its announcement is broken. */
  fault?: string;
}

const FIELDS = { requests: 1, results: 2, announcement: 3 } as const;
const REQUEST_ID_FIELD = 1;

export function describeUndecodable(error: unknown): string {
  return `The request cannot be decoded: ${errorMessage(error)}.`;
}

function decodeWithin<Message>(
  type: MessageFns<Message>,
  reader: BinaryReader,
  end: number,
): Message {
  const message = type.decode(reader, end - reader.pos);
  // The generated decoder trusts inner lengths, and would read on into the next request.
  if (reader.pos !== end) throw new Error('its fields do not add up to its length');
  return message;
}

/** Finds the id of a request whose other fields are broken. Without one it is 0, as in proto3. */
function salvageId(request: Uint8Array): number {
  const reader = new BinaryReader(request);
  try {
    while (reader.pos < reader.len) {
      const [field, wireType] = reader.tag();
      if (field === REQUEST_ID_FIELD && wireType === WireType.Varint) return reader.uint32();
      reader.skip(wireType, field);
    }
  } catch {
    // The damage comes before any id.
  }
  return 0;
}

function decodeFields(bytes: Buffer): DecodedBatch {
  const batch: DecodedBatch = { requests: [], results: [] };
  const reader = new BinaryReader(bytes);
  while (reader.pos < reader.len) {
    const [field, wireType] = reader.tag();
    if (wireType !== WireType.LengthDelimited) {
      reader.skip(wireType, field);
      continue;
    }
    const length = reader.uint32();
    const start = reader.pos;
    const end = start + length;
    if (end > reader.len) throw new Error('it is cut short');
    try {
      if (field === FIELDS.requests) batch.requests.push(decodeWithin(Request, reader, end));
      if (field === FIELDS.results) batch.results.push(decodeWithin(TaskResult, reader, end));
    } catch (error) {
      // A broken result names no task that we gave out, and there is nobody to answer.
      if (field === FIELDS.requests) {
        const value = { code: ErrorCode.INVALID_ARGUMENT, message: describeUndecodable(error) };
        const id = salvageId(bytes.subarray(start, end));
        (batch.rejections ??= []).push({ id, result: { $case: 'failure', value } });
      }
    }
    if (field === FIELDS.announcement) batch.announcement = decodeWithin(Announcement, reader, end);
    reader.pos = end;
  }
  return batch;
}

export function decodeClientBatch(bytes: Buffer): DecodedBatch {
  try {
    return decodeFields(bytes);
  } catch (error) {
    const fault = `The batch cannot be decoded: ${errorMessage(error)}.`;
    return { requests: [], results: [], fault };
  }
}
