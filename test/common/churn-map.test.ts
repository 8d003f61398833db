import { expect, test } from 'vitest';
import { ChurnMap } from '../../src/common/churn-map.js';

test('it holds what a Map holds, in the same order, through many renewals', () => {
  const churned = new ChurnMap<number, number>();
  const plain = new Map<number, number>();
  for (let step = 0; step < 50_000; step++) {
    for (const map of [churned, plain]) {
      map.set(step, step);
      map.set(step % 7, step);
      if (step % 1000 !== 0) map.delete(step - 100);
    }
  }
  expect([...churned]).toEqual([...plain]);
  expect(churned.size).toBe(plain.size);
});
