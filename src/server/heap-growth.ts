import { getHeapStatistics, setFlagsFromString } from 'node:v8';

const LARGE_HEAP_BYTES = 96 * 1024 * 1024;
const LARGE_HEAP_GROWTH_PERCENT = 30;
const CHECK_EVERY_MS = 250;

/**
 * V8 lets a heap grow to four times what is live before it collects. That saves time while the heap
 * is small, but would have a node with a million locks take a gigabyte.
 */
export function limitHeapGrowth(): void {
  let limited = false;
  const check = (): void => {
    if (limited === getHeapStatistics().used_heap_size >= LARGE_HEAP_BYTES) return;
    limited = !limited;
    // With 0, V8 chooses.
    setFlagsFromString(`--heap-growing-percent=${limited ? LARGE_HEAP_GROWTH_PERCENT : 0}`);
  };
  setInterval(check, CHECK_EVERY_MS).unref();
}
