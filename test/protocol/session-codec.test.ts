import fc from 'fast-check';
import { expect, test } from 'vitest';
import { servedSession } from '../../src/protocol/session-codec.js';
import { CoordinatorServiceService } from '../../src/protocol/wire.js';

const { session } = CoordinatorServiceService;
const { responseSerialize } = servedSession(session);

const registered = (branchId: number, id = 1) => ({
  id,
  result: { $case: 'register' as const, value: { branchId } },
});

test('a branch id of any size is encoded as the generated code encodes it', () => {
  const edges = [0, 2 ** 28 - 1, 2 ** 28, 2 ** 32, 2 ** 49, Number.MAX_SAFE_INTEGER];
  const ids = fc.array(fc.oneof(fc.maxSafeNat(), fc.nat(), fc.constantFrom(...edges)));
  fc.assert(
    fc.property(ids, (branchIds) => {
      const batch = { replies: branchIds.map((branchId) => registered(branchId)), tasks: [] };
      expect(responseSerialize(batch)).toEqual(session.responseSerialize(batch));
    }),
    { seed: 1, numRuns: 300 },
  );
});

test('a batch keeps its bytes when the next is encoded, even after one that failed', () => {
  const first = { replies: [registered(7)], tasks: [] };
  const bytes = responseSerialize(first);
  expect(() => responseSerialize({ replies: [registered(8, -1)], tasks: [] })).toThrow();
  const second = { replies: [registered(9)], tasks: [] };
  expect(responseSerialize(second)).toEqual(session.responseSerialize(second));
  expect(bytes).toEqual(session.responseSerialize(first));
});
