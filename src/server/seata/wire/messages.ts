/** The body of a frame: a type code, and then the fields of that type in order. */
import {
  failure,
  int8,
  int16,
  int32,
  int64,
  longText,
  ProtocolError,
  Reader,
  text,
  type Field,
  type Writer,
} from './fields.js';

const identity = { version: text, application: text, group: text, extraData: text };
const identified = { accepted: int8, version: text };
const transaction = { xid: text, extraData: text };
const standing = { failure, status: int8 };
const locking = {
  xid: text,
  branchType: int8,
  resourceId: text,
  lockKey: longText,
  applicationData: longText,
};
const phaseTwo = {
  xid: text,
  branchId: int64,
  branchType: int8,
  resourceId: text,
  applicationData: longText,
};
const phaseTwoResult = { failure, xid: text, branchId: int64, status: int8 };

export const LAYOUTS = {
  begin: [1, { timeoutMs: int32, name: text }],
  'begin-result': [2, { failure, xid: text, extraData: text }],
  'branch-commit': [3, phaseTwo],
  'branch-commit-result': [4, phaseTwoResult],
  'branch-rollback': [5, phaseTwo],
  'branch-rollback-result': [6, phaseTwoResult],
  commit: [7, transaction],
  'commit-result': [8, standing],
  rollback: [9, transaction],
  'rollback-result': [10, standing],
  'branch-register': [11, locking],
  'branch-register-result': [12, { failure, branchId: int64 }],
  'branch-report': [
    13,
    {
      xid: text,
      branchId: int64,
      status: int8,
      resourceId: text,
      applicationData: longText,
      branchType: int8,
    },
  ],
  'branch-report-result': [14, { failure }],
  status: [15, transaction],
  'status-result': [16, standing],
  report: [17, { ...transaction, status: int8 }],
  'report-result': [18, standing],
  'lock-query': [21, locking],
  'lock-query-result': [22, { failure, lockable: int16 }],
  'register-tm': [101, identity],
  'register-tm-result': [102, identified],
  'register-rm': [103, { ...identity, resourceIds: longText }],
  'register-rm-result': [104, identified],
  'delete-undo-log': [111, { branchType: int8, resourceId: text, saveDays: int16 }],
} as const;

type Layouts = typeof LAYOUTS;
type Values<Fields> = {
  readonly [Name in keyof Fields]: Fields[Name] extends Field<infer Value> ? Value : never;
};

export type MessageType = keyof Layouts;
export type Message<Type extends MessageType = MessageType> = {
  [Each in Type]: { readonly type: Each } & Values<Layouts[Each][1]>;
}[Type];

export const BUNDLE_CODES = { merged: 59, 'merge-result': 60, 'batch-result': 121 } as const;

/** Several messages in one frame. */
export interface Bundle {
  readonly type: keyof typeof BUNDLE_CODES;
  readonly messages: readonly Message[];
  /** One for each message, or none: a merge result has none, nor do clients before 1.5 send any. */
  readonly ids: readonly number[];
}

export type Body = Message | Bundle;

const MESSAGE_TYPES = Object.keys(LAYOUTS) as MessageType[];
const TYPES = new Map<number, MessageType>(MESSAGE_TYPES.map((type) => [LAYOUTS[type][0], type]));
const FIELDS = Object.fromEntries(
  MESSAGE_TYPES.map((type) => [type, Object.entries(LAYOUTS[type][1])]),
) as Record<MessageType, [name: string, field: Field<unknown>][]>;
const BUNDLE_TYPES = new Map<number, Bundle['type']>(
  (Object.keys(BUNDLE_CODES) as Bundle['type'][]).map((type) => [BUNDLE_CODES[type], type]),
);

function readMessage(code: number, reader: Reader): Message {
  const type = TYPES.get(code);
  if (type === undefined) throw new ProtocolError(`There is no message of type ${code}.`);
  const message: Record<string, unknown> = { type };
  for (const [name, field] of FIELDS[type]) message[name] = field.read(reader);
  return message as Message;
}

function writeMessage(writer: Writer, message: Message): void {
  const values: Record<string, unknown> = message;
  int16.write(writer, LAYOUTS[message.type][0]);
  for (const [name, field] of FIELDS[message.type]) field.write(writer, values[name]);
}

/** Bytes after the last field are ignored, as Seata ignores them. */
export function decodeBody(bytes: Buffer): Body {
  const reader = new Reader(bytes);
  const code = int16.read(reader);
  const type = BUNDLE_TYPES.get(code);
  if (type === undefined) return readMessage(code, reader);

  const content = new Reader(reader.take(int32.read(reader)));
  const count = int16.read(content);
  if (count < 0) throw new ProtocolError(`A frame claims to hold ${count} messages.`);
  const messages: Message[] = [];
  while (messages.length < count) messages.push(readMessage(int16.read(content), content));
  const ids = content.remaining === 0 ? [] : messages.map(() => int32.read(content));
  return { type, messages, ids };
}

export function writeBody(writer: Writer, body: Body): void {
  if (!('messages' in body)) return writeMessage(writer, body);
  int16.write(writer, BUNDLE_CODES[body.type]);
  const lengthAt = writer.length;
  int32.write(writer, 0);
  const start = writer.length;
  int16.write(writer, body.messages.length);
  for (const message of body.messages) writeMessage(writer, message);
  for (const id of body.ids) int32.write(writer, id);
  writer.amendInt32(lengthAt, writer.length - start);
}
