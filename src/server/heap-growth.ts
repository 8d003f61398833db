import { getHeapStatistics, setFlagsFromString } from 'node:v8';

const LARGE_HEAP_BYTES = 96 * 1024 * 1024;
/** How far past what is live the heap may grow. Collecting less often saves time. */
const GROWTH_PERCENT = { small: 150, large: 25 };
const CHECK_EVERY_MS = 100;

/** Left to itself, V8 allows four times what is live: a gigabyte for a node with a million locks. */
export function limitHeapGrowth(): void {
  let current: number | undefined;
  const check = (): void => {
    const large = getHeapStatistics().used_heap_size >= LARGE_HEAP_BYTES;
    const percent = large ? GROWTH_PERCENT.large : GROWTH_PERCENT.small;
    if (percent !== current) setFlagsFromString(`--heap-growing-percent=${percent}`);
    current = percent;
  };
  setInterval(check, CHECK_EVERY_MS).unref();
}
