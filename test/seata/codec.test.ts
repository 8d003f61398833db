import { deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as fields from '../../src/server/seata/wire/fields.js';
import { encodeFrames, FrameReader, type Frame } from '../../src/server/seata/wire/frames.js';
import {
  BUNDLE_CODES,
  LAYOUTS,
  type Bundle,
  type Message,
} from '../../src/server/seata/wire/messages.js';

const SEEDED = { seed: 8091, numRuns: 400 };

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');

function readAll(chunks: Buffer[]): Frame[] {
  const reader = new FrameReader();
  const frames: Frame[] = [];
  for (const chunk of chunks) {
    reader.push(chunk);
    for (let next = reader.next(); next; next = reader.next()) frames.push(next.frame);
  }
  return frames;
}

const BEGIN: Frame = {
  kind: 'request',
  id: 1,
  body: { type: 'begin', timeoutMs: 60_000, name: 't' },
};

const EXAMPLES: [string, Frame, string][] = [
  ['a ping', { kind: 'ping', id: 7 }, 'dada 01 00000010 0010 03 01 00 00000007'],
  ['a begin', BEGIN, 'dada 01 00000019 0010 00 01 00 00000001 0001 0000ea60 0001 74'],
  [
    'a success, which has no message',
    {
      kind: 'response',
      id: 1,
      body: { type: 'begin-result', failure: undefined, xid: 'a-2', extraData: '' },
    },
    'dada 01 0000001b 0010 01 01 00 00000001 0002 01 00 0003 612d32 0000',
  ],
  [
    'a failure, which still has its fields',
    {
      kind: 'response',
      id: 2,
      body: { type: 'lock-query-result', failure: { code: 8, message: 'é' }, lockable: 0 },
    },
    'dada 01 0000001a 0010 01 01 00 00000002 0016 00 0002 c3a9 08 0000',
  ],
  [
    'a batch result, whose length counts its ids',
    {
      kind: 'response',
      id: 3,
      body: {
        type: 'batch-result',
        messages: [
          { type: 'branch-register-result', failure: undefined, branchId: 2n ** 62n + 1n },
        ],
        ids: [9],
      },
    },
    'dada 01 00000028 0010 01 01 00 00000003 0079 00000012 0001 000c 01 00 4000000000000001 00000009',
  ],
];

test.each(EXAMPLES)('%s has the bytes that Seata gives it', (_, frame, bytes) => {
  expect(encodeFrames([frame])).toEqual(hex(bytes));
  expect(readAll([hex(bytes)])).toEqual([frame]);
});

test('a head map, and fields that a later client adds at the end, are skipped', () => {
  const frame =
    'dada 01 00000021 0016 00 01 00 00000001 0001 6b 0001 76 0001 0000ea60 0001 74 ffff';
  expect(readAll([hex(frame)])).toEqual([BEGIN]);
});

test.each([
  ['gzip', 1, gzipSync],
  ['deflater', 6, deflateSync],
])('a body compressed with %s is read', (_, compressor, compress) => {
  const plain = encodeFrames([BEGIN]);
  const frame = Buffer.concat([plain.subarray(0, 16), compress(plain.subarray(16))]);
  frame.writeInt32BE(frame.length, 3);
  frame[11] = compressor;
  expect(readAll([frame])).toEqual([BEGIN]);
});

const text = fc.string({ unit: 'grapheme' });
const int8 = fc.integer({ min: -128, max: 127 });
const VALUES = new Map<unknown, fc.Arbitrary<unknown>>([
  [fields.int8, int8],
  [fields.int16, fc.integer({ min: -32_768, max: 32_767 })],
  [fields.int32, fc.integer()],
  [fields.int64, fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)],
  [fields.text, text],
  [fields.longText, text],
  [fields.failure, fc.option(fc.record({ code: int8, message: text }), { nil: undefined })],
]);
const anyMessage = fc.oneof(
  ...Object.entries(LAYOUTS).map(([type, [, layout]]) => {
    const values = Object.entries(layout).map(([name, field]) => [name, VALUES.get(field)]);
    return fc.record({ type: fc.constant(type), ...Object.fromEntries(values) });
  }),
) as fc.Arbitrary<Message>;
const anyBundle = fc
  .tuple(
    fc.constantFrom(...Object.keys(BUNDLE_CODES)),
    fc.array(anyMessage, { maxLength: 3 }),
    fc.boolean(),
  )
  .map(
    ([type, messages, withIds]) =>
      ({ type, messages, ids: withIds ? [...messages.keys()] : [] }) as Bundle,
  );
const anyFrame: fc.Arbitrary<Frame> = fc.oneof(
  fc.record({ kind: fc.constantFrom('ping', 'pong'), id: fc.integer() }),
  {
    weight: 9,
    arbitrary: fc.record({
      kind: fc.constantFrom('request', 'response', 'one-way'),
      id: fc.integer(),
      body: fc.oneof(anyMessage, anyBundle),
    }),
  },
);
const anyFrames = fc.array(anyFrame, { minLength: 1, maxLength: 3 });

test('any frames are read back, however the stream is split', () => {
  const property = fc.property(anyFrames, fc.array(fc.nat()), (frames, cuts) => {
    const bytes = encodeFrames(frames);
    const ends = [...cuts.map((cut) => cut % bytes.length).sort((a, b) => a - b), bytes.length];
    const chunks = ends.map((end, at) => bytes.subarray(ends[at - 1] ?? 0, end));
    expect(readAll(chunks)).toEqual(frames);
  });
  fc.assert(property, SEEDED);
});

test('O03: damaged frames are read or refused, and never break the decoder', () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(7), fc.nat(255), fc.constant(255))), {
    minLength: 1,
    maxLength: 4,
  });
  const causes = new Set<string>();
  const property = fc.property(
    anyFrames,
    fc.array(damage, { minLength: 10 }),
    (frames, damages) => {
      for (const changes of damages) {
        const bytes = encodeFrames(frames);
        for (const [position, value] of changes) bytes[position % bytes.length] = value;
        try {
          readAll([bytes]);
        } catch (error) {
          if (!(error instanceof fields.ProtocolError)) throw error;
          causes.add(error.message.replace(/0x\w+|-?\d+/g, ''));
        }
      }
    },
  );
  fc.assert(property, SEEDED);
  // Damage that stopped at the magic number would prove little.
  expect(causes.size).toBeGreaterThan(12);
});
