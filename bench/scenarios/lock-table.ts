import { setImmediate as nextTurn } from 'node:timers/promises';
import { LockTable, type LockGroup } from '../../src/coordinator/lock-table.js';
import { pack, unpack } from '../../src/coordinator/packing.js';
import { keyText } from '../load/keys.js';
import { figure, spreadOf } from '../results.js';
import type { Scenario } from '../scenario.js';

const SCOPE = 'bench-orders';
const KEYS_PER_BRANCH = 2;
/** About as many branches as a busy leader has under way. */
const BRANCHES_PER_ROUND = 512;
const [BALLAST, HOLDER, RIVAL] = [1, 2, 3];

type Branches = (readonly LockGroup[])[];

/** As they come out of a log entry: flat strings that nothing has hashed or compared yet. */
function decoded(branches: Branches): Branches {
  return (unpack(pack([1, branches]), 1, 'keys') as [number, Branches])[1];
}

/** A table that holds some locks for good, while others come and go. */
class Exercise {
  readonly table = new LockTable();
  refusedFree = 0;
  grantedHeld = 0;
  #nextKey = 0;

  fill(held: number): void {
    while (this.table.size < held) {
      const wanted = Math.ceil((held - this.table.size) / KEYS_PER_BRANCH);
      for (const locks of decoded(this.#newBranches(Math.min(wanted, BRANCHES_PER_ROUND)))) {
        if (!this.table.acquire(BALLAST, locks)) throw new Error('The table refused a free key.');
      }
    }
  }

  /** Keys a second, each taken, refused to a rival, and released. Making the keys is not timed. */
  async rate(seconds: number): Promise<number> {
    let [keys, busyMs] = [0, 0];
    const endMs = performance.now() + seconds * 1000;
    do {
      const branches = this.#newBranches(BRANCHES_PER_ROUND);
      const [own, rivals] = [decoded(branches), decoded(branches)];
      const startMs = performance.now();
      for (const locks of own) if (!this.table.acquire(HOLDER, locks)) this.refusedFree++;
      for (const locks of rivals) if (this.table.acquire(RIVAL, locks)) this.grantedHeld++;
      for (const locks of own) this.table.release(HOLDER, locks);
      busyMs += performance.now() - startMs;
      keys += BRANCHES_PER_ROUND * KEYS_PER_BRANCH;
      await nextTurn();
    } while (performance.now() < endMs);
    return (keys * 1000) / busyMs;
  }

  #newBranches(count: number): Branches {
    return Array.from({ length: count }, () => [
      {
        scope: SCOPE,
        keys: Array.from({ length: KEYS_PER_BRANCH }, () => keyText(this.#nextKey++)),
      },
    ]);
  }
}

export const lockTable: Scenario = {
  description:
    'The lock table alone, in this process. Each key is taken, refused to a rival and released.',

  async run({ settings: { held, seconds, repeats, warmUp }, findings, progress }) {
    const exercise = new Exercise();
    const points = [];
    let leftOver = 0;
    await exercise.rate(warmUp / 10);
    for (const size of [held / 100, held / 10, held].map(Math.ceil)) {
      const label = `With ${size.toLocaleString('en-US')} held`;
      progress(`Measuring ${repeats} x ${seconds / 2} s: ${label}`);
      exercise.fill(size);
      const sizeBefore = exercise.table.size;
      const rates = [];
      for (let repeat = 0; repeat < repeats; repeat++) rates.push(await exercise.rate(seconds / 2));
      leftOver += exercise.table.size - sizeBefore;
      findings.figures.push(figure(label, 'keys/s', rates, { atLeast: 1_000_000 }));
      points.push({ x: size, ...spreadOf(rates) });
    }

    const growth = (points[0]?.median ?? NaN) / (points.at(-1)?.median ?? NaN);
    findings.figures.push(
      figure('Cost of a key in the fullest, against the emptiest', 'times', [growth]),
    );
    const expectNone = (label: string, count: number, what: string): void =>
      void findings.checks.push({ label, failure: count === 0 ? null : `${what}: ${count}.` });
    expectNone('No key had two holders', exercise.grantedHeld, 'Rivals that got held keys');
    expectNone('No free key was refused', exercise.refusedFree, 'Branches that were refused');
    expectNone('No lock is left', leftOver, 'Locks that were not released');
    findings.charts.push({
      kind: 'lines',
      name: 'lock-table',
      title: 'The lock table as it fills',
      unit: 'keys a second',
      xLabel: 'locks held',
      logarithmic: false,
      series: [{ label: 'take, refuse and release', points }],
    });
  },
};
