import { expect, test } from 'vitest';
import { type Counts, addCounts, simulate } from './simulate.js';

const SEED_COUNT = 300;

/** If one of these stopped happening, the seeds would go on passing and prove less. */
const MUST_HAPPEN = [
  'cluster of 1',
  'cluster of 3',
  'cluster of 5',
  'committed',
  'rolled back on request',
  'rolled back by an operator',
  'timed out',
  'phase one failed',
  'lock conflict',
  'deadlock',
  'failed handler',
  'operator retry',
  'saga committed',
  'saga compensated',
  'saga resumed',
  'saga runner fenced',
  'overloaded',
  'unavailable',
  'forwarded session',
  'first snapshot chunk',
  'later snapshot chunk',
  'member added',
  'member removed',
  'node retired',
  'transfer done',
];

test(`${SEED_COUNT} random runs break no promise, and meet every kind of event`, () => {
  const total: Counts = new Map();
  for (let seed = 1; seed <= SEED_COUNT; seed++) addCounts(total, simulate(seed));
  expect(MUST_HAPPEN.filter((what) => !total.has(what))).toEqual([]);
  expect(total.get('election')).toBeGreaterThan(3 * SEED_COUNT);
}, 300_000);

test('a seed replays exactly, traced or not', () => {
  const traceOf = (seed: number) => {
    const lines: string[] = [];
    const counts = simulate(seed, (line) => lines.push(line));
    return { text: lines.join('\n'), counts };
  };
  const first = traceOf(7);
  expect(traceOf(8).text).not.toBe(first.text);
  expect(traceOf(7).text).toBe(first.text);
  expect(simulate(7)).toEqual(first.counts);
});
