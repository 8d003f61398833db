import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { zipfKeys } from '../../bench/load/keys.js';
import { Load } from '../../bench/load/load.js';
import { reportHtml } from '../../bench/report/html.js';
import { figure, meets, shareOf, spreadOf } from '../../bench/results.js';
import { measure } from '../../bench/scenario.js';
import { eventually } from '../support/eventually.js';

test('at a fixed rate, a stall counts for every transaction that it delays', async () => {
  const dueTimes: number[] = [];
  const workload = {
    unfinished: 0,
    async transact(dueMs, tally) {
      if (dueTimes.push(dueMs) === 1) await sleep(300);
      tally.phaseTwoDone(dueMs);
      if (dueTimes.length === 100) load.abandon();
    },
  };
  const load = new Load(workload, 1, 1000);
  const measurement = await load.measure('stalled', { readUsage: async () => [] }, async () => {
    await load.repeat(() => eventually(() => dueTimes.length === 100));
  });
  expect(dueTimes[99] - dueTimes[0]).toBeCloseTo(99);
  // Only the first of the hundred was slow, but each waited for it.
  expect(measurement.commitLatencyMs.p50).toBeGreaterThan(200);
  expect(measurement.longestPauseMs).toBeGreaterThan(200);
  expect(measurement).toMatchObject({ transactions: 100, offeredPerSecond: 1000 });
});

test('at a fixed rate, the queue of the warm-up is not measured', async () => {
  const dueTimes: number[] = [];
  let warmMs = 0;
  const workload = {
    unfinished: 0,
    async transact(dueMs) {
      if (dueTimes.push(dueMs) > 1) return;
      await sleep(100);
      warmMs = performance.now();
    },
  };
  const load = new Load(workload, 1, 1000);
  await load.warmUp(0.02);
  await eventually(() => dueTimes.length > 1);
  await load.abandon();
  expect(dueTimes[1]).toBeGreaterThanOrEqual(warmMs);
});

test('a fixed rate that is not reached is said so, and gives no ratio', async () => {
  const workload = {
    unfinished: 0,
    transact: (dueMs, tally) => sleep(5).then(() => tally.phaseTwoDone(dueMs)),
  };
  const findings = { measurements: [], notes: [] };
  const settings = { rate: 100_000, warmUp: 0, repeats: 1, seconds: 0.05 };
  const run = { settings, findings, defer() {}, progress() {} };
  const slow = await measure(
    run,
    { readUsage: async () => [] },
    { label: 'slow', workload, callers: 1 },
  );
  expect(slow.overdue).toBeGreaterThan(4000);
  expect(findings.notes).toEqual([
    expect.stringContaining('fell behind --rate (slow, callers: 1)'),
  ]);

  expect(shareOf('Share', slow, slow)).toEqual([]);
  const flatOut = { ...slow, offeredPerSecond: null };
  expect(shareOf('Share', flatOut, flatOut)).toMatchObject([{ median: 100 }]);
});

test('the most popular Zipf key is in about one branch out of eight', () => {
  const keys = zipfKeys();
  const branches = Array.from({ length: 100_000 }, () => keys.pick());
  expect(branches.filter((pair) => pair.includes(0)).length / 100_000).toBeCloseTo(0.13, 1.7);
  expect(branches.filter(([first, second]) => first === second)).toEqual([]);
});

test('a floor is held against the median, and a ceiling against the worst sample', () => {
  const spread = spreadOf([100, 9, 20, 10]);
  expect(spread).toEqual({ median: 15, min: 9, max: 100 });
  const targets = [{ atLeast: 15 }, { atLeast: 16 }, { atMost: 100 }, { atMost: 99 }];
  expect(targets.map((target) => meets(spread, target))).toEqual([true, false, true, false]);
});

test("a cluster's words stay text in the report", () => {
  const words = '"><img src=x onerror=alert(1)>';
  const bars = [{ label: words, ...spreadOf([1]) }];
  const html = reportHtml({
    startedAt: words,
    seconds: 1,
    setting: { [words]: words },
    scenarios: [
      {
        name: words,
        description: words,
        measurements: [],
        figures: [figure(words, words, [1])],
        checks: [{ label: words, failure: words }],
        charts: [{ kind: 'bars', name: 'bars', title: words, unit: words, bars }],
        notes: [words],
      },
    ],
  });
  expect(html).toContain('&#34;&#62;&#60;img src=x');
  expect(html).not.toContain('<img');
});
