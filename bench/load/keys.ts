/** How transactions choose their keys. A key is a number until it is sent. */

export interface Keys {
  /** Every key is below this. */
  readonly count: number;
  /** The keys of one branch, all different. */
  pick(): number[];
  /** How long a branch queues for them. */
  readonly lockWaitMs: number;
}

const UNIFORM_COUNT = 10_000_000;
const ZIPF_COUNT = 1_000_000;
const ZIPF_EXPONENT = 0.99;
const QUEUE_MS = 30_000;

function pairOf(draw: () => number): number[] {
  const first = draw();
  let second = draw();
  while (second === first) second = draw();
  return [first, second];
}

/** Two keys out of so many that they seldom meet. A transaction that does meet another gives up. */
export function uniformKeys(): Keys {
  const draw = (): number => Math.floor(Math.random() * UNIFORM_COUNT);
  return { count: UNIFORM_COUNT, pick: () => pairOf(draw), lockWaitMs: 0 };
}

/** Two keys, of which the most popular is in one branch out of eight. */
export function zipfKeys(): Keys {
  const cumulative = new Float64Array(ZIPF_COUNT);
  let total = 0;
  for (let key = 0; key < ZIPF_COUNT; key++) cumulative[key] = total += (key + 1) ** -ZIPF_EXPONENT;
  const draw = (): number => {
    const point = Math.random() * total;
    let [low, high] = [0, ZIPF_COUNT - 1];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((cumulative[middle] ?? total) < point) low = middle + 1;
      else high = middle;
    }
    return low;
  };
  return { count: ZIPF_COUNT, pick: () => pairOf(draw), lockWaitMs: QUEUE_MS };
}

export function oneKey(): Keys {
  return { count: 1, pick: () => [0], lockWaitMs: QUEUE_MS };
}

export const keyText = (key: number): string => `account:${key}`;
