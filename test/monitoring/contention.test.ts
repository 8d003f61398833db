import { expect, test } from 'vitest';
import { Contention } from '../../src/server/node/contention.js';

function contention() {
  const counted = new Contention();
  counted.tick(0);
  return counted;
}

test('hot keys stand out among any number of cold ones, in bounded memory', () => {
  const counted = contention();
  for (let round = 0; round < 100_000; round++) {
    counted.note(`scope ${round % 1000}`, `cold ${round}`);
    if (round % 10 === 0) counted.note('stock', 'hot');
    if (round % 50 === 0) counted.note('orders', 'hot');
  }
  const [first, second, ...cold] = counted.top(Infinity);
  expect([first.scope, second.scope]).toEqual(['stock', 'orders']);
  expect(first.collisions).toBeLessThanOrEqual(10_000);
  expect(first.collisions).toBeGreaterThanOrEqual(10_000 - 112_000 / 500);
  expect(cold.length).toBeLessThan(500);
});

test('a collision counts for one to two minutes', () => {
  const counted = contention();
  counted.note('stock', '1');
  counted.tick(60_000);
  counted.note('stock', '1');
  expect(counted.top(10)).toEqual([{ scope: 'stock', key: '1', collisions: 2 }]);
  counted.tick(120_000);
  expect(counted.top(10)).toEqual([{ scope: 'stock', key: '1', collisions: 1 }]);
});

test('a node that leads again has forgotten the collisions of long ago', () => {
  const counted = contention();
  counted.note('stock', '1');
  counted.tick(3_600_000);
  expect(counted.top(10)).toEqual([]);
});
